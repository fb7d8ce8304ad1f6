"""The JSON from which ``viewer.js`` draws one label of one case."""

from __future__ import annotations

import base64
import io
import json
import math
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from monai_consema.calibration.entries import LabelMargin
from monai_consema.conformal.exact_numbers import percent
from monai_consema.inference.prediction_sets import build_set
from monai_consema.morphology.boxes import (
    Array,
    Box,
    Shape,
    bbox_union,
    box_shape,
    padded,
    whole_box,
)
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.report.case_drawing import LEFT_OUT, PARTS, Scene, best_slice
from monai_consema.report.case_loading import DrawnCase
from monai_consema.report.level_map import LevelMap, cells_holding, centres, sampled, shape_within
from monai_consema.report.slice_orientation import Plane
from monai_consema.report.slider_stops import (
    Facts,
    facts_of_intervals,
    facts_of_set,
    facts_of_stop,
    size_text,
    stops_of,
)

# What a browser turns through without a lag, and what a screen shows of a slice.
_MOST_CELLS, _LONGEST_SIDE = 12e6, 768


def view_of(
    drawn: DrawnCase,
    entry: LabelMargin,
    scenes: Sequence[Scene],
    score: float | None,
    most_bytes: float,
) -> str:
    """Return the viewer's JSON, with a layer for each of the scenes, which share a case.

    The picture is made coarser until the text takes at most ``most_bytes``, or is a single cell.
    """
    calibration, first = drawn.calibration, scenes[0]
    plane, prediction = Plane.usual(first.grid), drawn.case.prediction(entry.label)
    stops = [] if first.kind == "review" else stops_of(calibration, entry)
    sides = [scene.kind.removesuffix(" alone") for scene in scenes]

    def set_at(margin: float, side: str) -> CroppedMask:
        if first.instances:
            # They have only the calibrated stop, and their scene knows which ID a voxel gets.
            return first.conformal
        return build_set(calibration.family, prediction, margin, side)

    structure = []
    for scene in scenes:
        structure += [scene.pred, scene.truth]
        if scene.left_out is not None:
            structure.append(scene.left_out)
    widest = [set_at(stops[-1].margin, "outer")] if "outer" in sides else []
    box = _window(plane, [*structure, *widest])
    del widest
    level_maps = [LevelMap(scene, box) for scene in scenes]
    facts: dict[float, list[Facts]] = {stop.margin: [] for stop in stops}
    for margin, count in Counter(stop.margin for stop in stops).items():
        for scene, side, level_map in zip(scenes, sides, level_maps, strict=True):
            conformal = set_at(margin, side)
            level_map.add(conformal, count)
            facts[margin].append(facts_of_set(scene, conformal))

    texts = {
        "predicted": size_text(first.pred.count, first.grid),
        "intervals": [*facts_of_intervals(calibration, entry, drawn.case).items()],
        "stops": [
            {
                "probability": percent(stop.probability),
                "calibrated": stop.is_calibrated,
                "facts": [*facts_of_stop(calibration, stop, facts[stop.margin], score).items()],
            }
            for stop in stops
        ],
    }
    contrast = (0, 0) if first.image is None else _contrast(first.image[_window(plane, structure)])
    most_cells = _MOST_CELLS
    while True:
        shape = shape_within(box_shape(box), plane.spacing, most_cells, _LONGEST_SIDE)
        view = texts | _geometry(first, plane, box, shape)
        view["layers"] = [
            _layer(scene, plane.stacked(level_map.cells(shape)))
            for scene, level_map in zip(scenes, level_maps, strict=True)
        ]
        if first.image is not None:
            stack = plane.stacked(sampled(first.image[box], shape))
            view["scan"] = _sheet(stack, contrast, is_coarse=bool(view["coarse"]))
        text = json.dumps(view, separators=(",", ":"))
        if len(text) <= most_bytes or math.prod(shape) == 1:
            return text
        most_cells = 0.9 * math.prod(shape) * most_bytes / len(text)


def _window(plane: Plane, masks: Sequence[CroppedMask]) -> Box:
    """Return the box to show: the masks with some context, or the whole image if all are empty."""
    shape = masks[0].shape
    boxes = [mask.tight().box for mask in masks if not mask.is_empty]
    focus = padded(bbox_union(*boxes), 1, shape) if boxes else whole_box(shape)
    return plane.window(focus, shape)


def _geometry(scene: Scene, plane: Plane, box: Box, shape: Shape) -> dict[str, Any]:
    """Describe the picture of ``box`` in ``shape`` cells: its size, its slices, and any ring."""
    lengths = box_shape(box)
    rows, columns = plane.axes
    height, width = (lengths[axis] * plane.spacing[axis] for axis in plane.axes)
    geometry: dict[str, Any] = {
        "rows": shape[rows],
        "columns": shape[columns],
        "aspect": width / height,
        "letters": plane.letters,
        "coarse": shape != lengths,
        "slices": [0],
        "start": 0,
    }
    if (across := plane.across) is not None:
        indices = box[across].start + centres(lengths[across], shape[across])
        _, best = best_slice(scene, [across])
        geometry |= {
            "plane": plane.slice_name.capitalize(),
            "total": scene.pred.shape[across],
            "slices": indices.tolist(),
        }
        geometry["start"] = int(
            cells_holding(best - box[across].start, lengths[across], shape[across])
        )
    if scene.worst_lesion:
        voxels = scene.worst_lesion.coordinates() - [[extent.start] for extent in box]
        marked = np.zeros(shape, bool)
        marked[tuple(map(cells_holding, voxels, lengths, shape))] = True
        cells = np.argwhere(plane.stacked(marked))
        first, last = cells[[0, -1], 0].tolist()
        row, column = cells[:, 1:].mean(axis=0).tolist()
        geometry["ring"] = {"first": first, "last": last, "row": row, "column": column}
    return geometry


def _layer(scene: Scene, stack: Array) -> dict[str, Any]:
    """Return one scene's compressed cells, with the table by which the script colours them."""
    first, *others = PARTS[scene.kind]
    in_set, predicted, true = (np.arange(8) & bit > 0 for bit in (1, 2, 4))
    part_of = np.full(8, -1)
    for index, (*_, select) in [(0, first), *enumerate(others, start=2)]:
        part_of[select(predicted, true, in_set)] = index
    return {
        "shrinks": scene.kind.startswith("inner"),
        # By urgency. The script takes the second for what is left out.
        "parts": [part[:2] for part in (first, LEFT_OUT, *others)],
        # By the sum of 1 if it is in the set, 2 if it is predicted, and 4 if it is true.
        "partOf": part_of.tolist(),
        "cells": base64.b64encode(zlib.compress(stack.tobytes())).decode(),
    }


def _contrast(image: Array) -> tuple[float, float]:
    """Return the intensities to show as black and as white: the 1st and 99th percentiles."""
    sample = sampled(image, shape_within(image.shape, [1] * image.ndim, 1e5, _LONGEST_SIDE))
    low, high = np.percentile(np.nan_to_num(sample.astype(np.float32)), (1, 99)).tolist()
    return low, high


def _sheet(stack: Array, contrast: tuple[float, float], *, is_coarse: bool) -> str:
    """Return the scan's slices as tiles of one JPEG, in a data URL."""
    low, high = contrast
    grey = (np.nan_to_num(stack.astype(np.float32)).clip(low, high) - low) / (high - low or 1)
    count, rows, columns = stack.shape
    tiles_per_row = math.ceil(math.sqrt(count))
    tiles = np.zeros((math.ceil(count / tiles_per_row) * tiles_per_row, rows, columns), np.uint8)
    tiles[:count] = np.rint(255 * grey)
    sheet = (
        tiles.reshape(-1, tiles_per_row, rows, columns)
        .swapaxes(1, 2)
        .reshape(-1, tiles_per_row * columns)
    )
    buffer = io.BytesIO()
    # A small slice is enlarged many times, and its artefacts with it. But where room is short,
    # cells are worth more.
    if is_coarse:
        quality = 50
    elif max(rows, columns) < 100:
        quality = 95
    else:
        quality = 70
    Image.fromarray(sheet).save(buffer, "JPEG", quality=quality, optimize=True)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()
