"""Each voxel's nearest instance, in a time that does not depend on the number of instances."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from monai_consema.morphology.ball import frame_around
from monai_consema.morphology.boxes import Array, Box, memory_order
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import TOLERANCE, Spacing


class NearestInstance(NamedTuple):
    """For each voxel of a box: the ID of the nearest instance, and the distance to it."""

    ids: Array
    distances: Array


def nearest_instance(instances: CroppedMask, box: Box, spacing: Spacing) -> NearestInstance:
    """Return the nearest instance over a box that holds them all. Ties go to the lowest ID."""
    # Imported here, so that label maps never wait for Numba.
    from monai_consema.morphology.nearest_instance_kernel import spread_along_middle_axis

    order = memory_order(instances.data)
    owners = instances.within(box, order).transpose(order)
    squares = np.zeros(owners.shape)
    for position in reversed(range(owners.ndim)):
        lines = math.prod(owners.shape[:position]), owners.shape[position], -1
        step = float(spacing[order[position]])
        spread_along_middle_axis(squares.reshape(lines), owners.reshape(lines), step)
    back = np.argsort(order)
    return NearestInstance(owners.transpose(back), np.sqrt(squares, out=squares).transpose(back))


def grown_instances(instances: CroppedMask, margin: float, spacing: Spacing) -> CroppedMask:
    """Return the instance map in which each voxel within the margin has its nearest ID."""
    if not instances.count:
        return instances
    box = frame_around(instances, margin, spacing)
    ids, distances = nearest_instance(instances, box, spacing)
    ids[distances > margin * (1 + TOLERANCE)] = 0
    return CroppedMask(instances.shape, box, ids)
