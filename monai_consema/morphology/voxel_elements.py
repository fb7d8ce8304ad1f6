"""Elements whose margin counts dilations: the cross, the cube, and any array or chain."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from monai_consema.errors import GridError
from monai_consema.morphology.bit_packed import PackedMask, widen
from monai_consema.morphology.boxes import (
    Array,
    Box,
    bbox_intersection,
    bbox_union,
    box_around,
    padded,
    whole_box,
)
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Element, Ranks, Spacing

Offsets = tuple[tuple[int, ...], ...]

#: Named 3x3(x3) neighbourhoods, by how many axes one step may change.
CONNECTIVITY = {"cross": 1, "conn18": 2, "cube": 3}


def neighbours(name: str, ndim: int) -> Offsets:
    """Return the offsets of a named neighbourhood, without its centre."""
    steps = itertools.product((-1, 0, 1), repeat=ndim)
    return tuple(step for step in steps if 0 < np.count_nonzero(step) <= CONNECTIVITY[name])


class Stepped(Element):
    """An element whose margin is a number of dilations, which are done on a bit-packed mask."""

    #: Steps after which the same dilations come round again.
    period = 1
    #: Whether shortest paths stay inside the box around their two ends.
    direct = True

    @abstractmethod
    def _advance(self, packed: PackedMask, done: int, goal: int) -> None:
        """Take a mask that has had ``done`` dilations to ``goal`` of them."""

    def _frame(self, box: Box, steps: float, shape: tuple[int, ...]) -> Box:
        """Return the box that so many dilations can reach from ``box``, within the image."""
        return padded(box, min(steps, max(shape)) * self.step_reach(len(shape)), shape)

    def _grown(self, mask: CroppedMask, margin: float, spacing: Spacing) -> CroppedMask:
        packed = PackedMask(mask, self._frame(mask.box, margin, mask.shape))
        self._advance(packed, 0, int(margin))
        return packed.unpack()

    def _volumes(
        self, mask: CroppedMask, ascending: list[float], spacing: Spacing, roughly: bool
    ) -> list[int]:
        packed = PackedMask(mask, self._frame(mask.box, ascending[-1], mask.shape))
        counts = []
        for done, goal in itertools.pairwise([0, *ascending]):
            self._advance(packed, int(done), int(goal))
            counts.append(packed.count())
        return counts

    def _distances(self, mask: CroppedMask, voxels: Array, spacing: Spacing, ranks: Ranks) -> Array:
        """Count the dilations that reach each voxel, in ever larger boxes around those left."""
        result = np.full(voxels.shape[1], np.inf)
        waiting = np.arange(voxels.shape[1])
        # Most misses are close, so stray islands far away are left out of the first rounds.
        steps = 16
        while waiting.size >= ranks.first:
            targets = voxels[:, waiting]
            box = box_around(targets)
            useful = bbox_union(box, mask.box) if self.direct else whole_box(mask.shape)
            frame = bbox_intersection(self._frame(box, steps, mask.shape), useful)
            is_last_round = frame == useful
            near = mask.cropped(frame)
            if near.count:
                most_steps = None if is_last_round else steps
                arrivals = self._arrivals(PackedMask(near, frame), targets, most_steps, ranks.first)
                result[waiting] = arrivals
                waiting = waiting[np.isinf(arrivals)]
            if is_last_round:
                break
            steps *= 4
        return result

    def _arrivals(self, packed: PackedMask, voxels: Array, steps: int | None, enough: int) -> Array:
        """Return the step at which each voxel is reached: infinite beyond ``steps``, or if never.

        It stops once fewer than ``enough`` are left.
        """
        result = np.empty(voxels.shape[1])
        waiting = np.arange(voxels.shape[1])
        index, bit = packed.locate(voxels)
        step, size = 0, -1
        while waiting.size >= enough and step != steps:
            if not self.direct and step % self.period == 0:
                # Once a whole period adds nothing, no later step will.
                size, before = packed.count(), size
                if size == before:
                    break
            self._advance(packed, step, step + 1)
            step += 1
            result[waiting] = step
            outside = np.flatnonzero(packed.words.take(index) & bit == 0)
            waiting, index, bit = waiting.take(outside), index.take(outside), bit.take(outside)
        result[waiting] = np.inf
        return result


@dataclass(frozen=True)
class Cross(Stepped):
    """The 4-neighbour (2D) or 6-neighbour (3D) cross, whose margin is an L1 distance."""

    name = "cross"

    def _advance(self, packed: PackedMask, done: int, goal: int) -> None:
        ndim = len(packed.shape)
        while done < min(goal, sum(packed.shape)):
            # A voxel further than `done` is at least this far along one axis: a safe stride.
            stride = min(done // ndim + 1, goal - done)
            packed.dilate_by_cross(stride)
            done += stride


@dataclass(frozen=True)
class Cube(Stepped):
    """The 8-neighbour (2D) or 26-neighbour (3D) box, whose margin is an L-infinity distance.

    It is separable, so the mask is widened along one axis after the other.
    """

    name = "cube"

    def _advance(self, packed: PackedMask, done: int, goal: int) -> None:
        for axis in range(packed.words.ndim):
            widen(packed.words, axis, done, min(goal, max(packed.shape)))


@dataclass(frozen=True)
class Chain(Stepped):
    """Elements applied in turn, one per step. Each is a name or its offsets from the centre."""

    links: tuple[str | Offsets, ...]
    direct = False

    @property
    def period(self) -> int:  # type: ignore[override]
        return len(self.links)

    @property
    def name(self) -> str:
        return ",".join(link if isinstance(link, str) else "custom" for link in self.links)

    @property
    def spec(self) -> Any:
        if all(isinstance(link, str) for link in self.links):
            return self.name
        chain = [link if isinstance(link, str) else _as_nested_lists(link) for link in self.links]
        return {"chain": chain}

    @property
    def directional(self) -> bool:
        for link in self.links:
            if isinstance(link, str):
                continue
            array = np.array(_as_nested_lists(link))
            # Every other flip and swap is made of these.
            for turned in (array[::-1], array.swapaxes(0, 1), array.swapaxes(0, -1)):
                if not np.array_equal(array, turned):
                    return True
        return False

    def reflected(self) -> Chain:
        links: list[str | Offsets] = []
        for link in self.links:
            if isinstance(link, str):
                links.append(link)
            else:
                links.append(tuple(tuple(-step for step in offset) for offset in link))
        return Chain(tuple(links))

    def _offsets(self, ndim: int) -> list[Offsets]:
        """Return each link's offsets, and refuse an array with another number of axes."""
        offsets = [neighbours(link, ndim) if isinstance(link, str) else link for link in self.links]
        for link in offsets:
            if len(link[0]) != ndim:
                raise GridError(f"the element is {len(link[0])}D but the mask is {ndim}D")
        return offsets

    def step_reach(self, ndim: int) -> int:
        return max(int(np.abs(link).max()) for link in self._offsets(ndim))

    def _advance(self, packed: PackedMask, done: int, goal: int) -> None:
        offsets = self._offsets(len(packed.shape))
        size = -1
        for step in range(done, goal):
            if goal - done > self.period and step % self.period == 0:
                # Once a whole period adds nothing, no later step will.
                size, before = packed.count(), size
                if size == before:
                    return
            packed.dilate(offsets[step % self.period])


def _as_nested_lists(offsets: Offsets) -> Any:
    """Return the smallest centred 0/1 array that has these offsets, as lists for JSON."""
    reach = np.abs(offsets).max(axis=0)
    array = np.zeros(2 * reach + 1, int)
    array[tuple((np.array(offsets) + reach).T)] = 1
    return array.tolist()


CROSS, CUBE = Cross(), Cube()
