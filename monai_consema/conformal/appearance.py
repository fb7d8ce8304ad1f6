"""How much each voxel of a scan looks like a prediction, and how much like its surroundings.

It compares two histograms of intensities: one of the prediction, and one of a ring round it. The
constants are fixed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from monai_consema.morphology.ball import BALL, equivalent_radius
from monai_consema.morphology.boxes import Array, Box, memory_order, slabs, zeros_in_order
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import TOLERANCE, Spacing

_MOST_COMPONENTS = 3
#: The histograms have this many bins along each component, and this many to a standard deviation.
_BINS, _BINS_PER_DEVIATION = 24, 3
#: A voxel that looks only like the surroundings costs this much more than one like the prediction.
_PENALTY = 3
#: Keeps a component without variance in one bin, where rounding would scatter it over two.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Whitening:
    """The principal components of a scan's channels, each scaled to a variance of about 1."""

    mean: Array
    #: A row for each component, with the weight of each channel.
    weights: Array

    @classmethod
    def of(cls, samples: Array) -> Whitening:
        """Fit it to intensities, given as a row for each channel."""
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(samples)))
        weights = directions / np.sqrt(variances + 0.001 * variances.max() + 1e-12)
        return cls(samples.mean(axis=1), weights.T[-_MOST_COMPONENTS:])

    def bins(self, channels: Array) -> Array:
        """Return each voxel's flat index into the joint histogram."""
        centred = [channel - mean for channel, mean in zip(channels, self.mean, strict=True)]
        index = np.zeros_like(channels[0], np.uint16)
        for weights in self.weights:
            # No matrix product, whose rounding could differ between a small box and a large one.
            z = sum(weight * channel for weight, channel in zip(weights, centred, strict=True))
            position = _BINS_PER_DEVIATION * z + (_BINS / 2 + _ROUNDING)
            index *= _BINS
            index += np.clip(position, 0, _BINS - 1).astype(np.uint16)
        return index

    def histogram(self, samples: Array) -> Array:
        """Return the smoothed joint histogram of some intensities, flat and summing to 1."""
        from scipy.ndimage import gaussian_filter

        shape = (_BINS,) * len(self.weights)
        shares = np.bincount(self.bins(samples), minlength=math.prod(shape)) / samples.shape[1]
        return np.asarray(gaussian_filter(shares.reshape(shape), 1, truncate=3)).ravel()


class Appearance:
    """The cost of crossing each voxel of a scan, from 1 if it looks like the mask up to 4."""

    def __init__(self, scan: Array, mask: CroppedMask, spacing: Spacing) -> None:
        """Fit it to a channel-first scan, and a mask that is neither empty nor the whole image."""
        self._scan = scan
        inside, around = (
            scan[(slice(None), *voxels)].astype(float)
            for voxels in (mask.coordinates(), ring_round(mask, spacing))
        )
        self._whitening = Whitening.of(np.hstack([inside, around]))
        of_mask, of_ring = map(self._whitening.histogram, (inside, around))
        unlikeness = (of_ring - of_mask + 1e-7) / (of_mask + of_ring + 1e-7)
        #: For each bin.
        self.costs: Array = 1 + _PENALTY * np.maximum(unlikeness, 0)

    def bins(self, box: Box) -> Array:
        """Return the bin of each voxel in a box."""
        channels = self._scan[(slice(None), *box)]
        bins = zeros_in_order(channels.shape[1:], memory_order(channels[0]), np.uint16)
        for slab in slabs(bins):
            bins[slab] = self._whitening.bins(channels[(slice(None), *slab)].astype(float))
        return bins


def ring_round(mask: CroppedMask, spacing: Spacing) -> Array:
    """Return the voxels outside a mask that are nearest to it, one row per axis.

    They are as many as the mask has, with any ties, or else all that there are.
    """
    wanted = min(mask.count, math.prod(mask.shape) - mask.count)
    # A ball doubles its volume within this share of its radius. Other shapes take less, unless the
    # image's edge is in the way.
    doubling = 2 ** (1 / len(spacing)) - 1
    reach = doubling * equivalent_radius(mask.count * math.prod(spacing), len(spacing))
    while (grown := BALL.grow(mask, reach, spacing)).count - mask.count < wanted:
        reach *= 1.5
    voxels = grown.without(mask).coordinates()
    distances = BALL.distances(mask, voxels, spacing)
    furthest = np.partition(distances, wanted - 1)[wanted - 1]
    return np.asarray(voxels[:, distances <= furthest * (1 + TOLERANCE)])
