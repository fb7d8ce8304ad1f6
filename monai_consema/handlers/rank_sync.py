"""Bringing the ranks of a distributed run together, without leaving one to wait for ever."""

from __future__ import annotations

import itertools
from typing import Any, TypeVar

import torch.distributed as dist

from monai_consema.errors import CaseError

T = TypeVar("T")

_FINE = "fine"
_exchanges = itertools.count()


def world_size() -> int:
    """Return the number of ranks, which is 1 outside a distributed run."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def current_rank() -> int:
    """Return this process's rank, which is 0 outside a distributed run."""
    return dist.get_rank() if world_size() > 1 else 0


class RankExchange:
    """One epoch's exchange between the ranks. Every rank creates its own, in the same order.

    Each rank posts how it fared to the process group's key-value store. Unlike a collective
    call, that never blocks a failing rank, and cannot cross another handler's gather.
    """

    def __init__(self) -> None:
        #: The prefix of its keys in the store; None if there is only one rank.
        self._name = f"monai_consema/{next(_exchanges)}" if world_size() > 1 else None

    def _key(self, stage: str, rank: int) -> str:
        return f"{self._name}/{stage}/{rank}"

    @property
    def _store(self) -> Any:
        """The key-value store of the default process group."""
        public = getattr(dist.group.WORLD, "get_group_store", None)  # absent up to torch 2.8
        return (public or dist.distributed_c10d._get_default_store)()

    def post(self, stage: str, error: BaseException | None = None) -> None:
        """Tell the other ranks that this one has finished a stage, or failed with ``error``."""
        if self._name:
            status = _FINE if error is None else f"{type(error).__name__}: {error}"[:10_000]
            self._store.set(self._key(stage, current_rank()), status)

    def expect(self, stage: str, ranks: range) -> None:
        """Wait until these ranks have posted the stage, and raise if one of them failed."""
        if not self._name:
            return
        for rank in ranks:
            status = self._store.get(self._key(stage, rank)).decode(errors="replace")
            if status != _FINE:
                raise CaseError(f"there is no calibration, because rank {rank} failed: {status}")

    def gather(self, share: T) -> list[T]:
        """Return every rank's ``share``, in the order of the ranks. Raise if one has failed."""
        if not self._name:
            return [share]
        self.post("scored")
        self.expect("scored", range(world_size()))
        shares: list[Any] = [None] * world_size()
        dist.all_gather_object(shares, share)
        return shares
