"""What the viewer's script is given of one label of one case."""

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
from monai_consema.conformal.decimals import percent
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
from monai_consema.report.slider import Facts, facts_of_set, facts_of_stop, size_text, stops_of

# What a browser turns through without a lag, and what a screen shows of a slice.
_MOST_CELLS, _LONGEST_SIDE = 12e6, 768


def view_of(
    drawn: DrawnCase,
    entry: LabelMargin,
    scenes: Sequence[Scene],
    score: float | None,
    most_bytes: float,
) -> str:
    """JSON of at most ``most_bytes``, with a layer for each of the scenes, which share a case."""
    calibration, first = drawn.calibration, scenes[0]
    plane, prediction = Plane.usual(first.grid), drawn.case.prediction(entry.label)
    stops = [] if first.kind == "review" else stops_of(calibration, entry)
    sides = [scene.kind.removesuffix(" alone") for scene in scenes]

    def set_at(margin: float, side: str) -> CroppedMask:
        return build_set(calibration.family, prediction, margin, side)

    structure = [m for s in scenes for m in (s.pred, s.truth, s.left_out) if m is not None]
    widest = [set_at(stops[-1].margin, "outer")] if "outer" in sides else []
    box = _window(plane, [*structure, *widest])
    del widest
    maps = [LevelMap(scene, box) for scene in scenes]
    facts: dict[float, list[Facts]] = {stop.margin: [] for stop in stops}
    for margin, count in Counter(stop.margin for stop in stops).items():
        for scene, side, level_map in zip(scenes, sides, maps, strict=True):
            conformal = set_at(margin, side)
            level_map.add(conformal, count)
            facts[margin].append(facts_of_set(scene, conformal))

    described = {
        "predicted": size_text(first.pred.count, first.grid),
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
        view = described | _geometry(first, plane, box, shape)
        view["layers"] = [
            _layer(scene, plane.stacked(level_map.cells(shape)))
            for scene, level_map in zip(scenes, maps, strict=True)
        ]
        if first.image is not None:
            stack = plane.stacked(sampled(first.image[box], shape))
            view["scan"] = _sheet(stack, contrast, is_coarse=bool(view["coarse"]))
        text = json.dumps(view, separators=(",", ":"))
        if len(text) <= most_bytes or math.prod(shape) == 1:
            return text
        most_cells = 0.9 * math.prod(shape) * most_bytes / len(text)


def _window(plane: Plane, masks: Sequence[CroppedMask]) -> Box:
    shape, boxes = masks[0].shape, [mask.tight().box for mask in masks if not mask.is_empty]
    return plane.window(padded(bbox_union(*boxes), 1, shape) if boxes else whole_box(shape), shape)


def _geometry(scene: Scene, plane: Plane, box: Box, shape: Shape) -> dict[str, Any]:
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
        total, (_, best) = scene.pred.shape[across], best_slice(scene, [across])
        geometry |= {
            "plane": plane.slice_name.capitalize(),
            "total": total,
            "slices": indices.tolist(),
        }
        geometry["start"] = int(
            cells_holding(best - box[across].start, lengths[across], shape[across])
        )
    if scene.worst_lesion:
        voxels = scene.worst_lesion.coordinates() - [[side.start] for side in box]
        marked = np.zeros(shape, bool)
        marked[tuple(map(cells_holding, voxels, lengths, shape))] = True
        cells = np.argwhere(plane.stacked(marked))
        first, last = cells[[0, -1], 0].tolist()
        row, column = cells[:, 1:].mean(axis=0).tolist()
        geometry["ring"] = {"first": first, "last": last, "row": row, "column": column}
    return geometry


def _layer(scene: Scene, stack: Array) -> dict[str, Any]:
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
    """The values that are shown as black and as white."""
    sample = sampled(image, shape_within(image.shape, [1] * image.ndim, 1e5, _LONGEST_SIDE))
    low, high = np.percentile(np.nan_to_num(sample.astype(np.float32)), (1, 99)).tolist()
    return low, high


def _sheet(stack: Array, contrast: tuple[float, float], *, is_coarse: bool) -> str:
    """The slices side by side in one JPEG."""
    low, high = contrast
    grey = (np.nan_to_num(stack.astype(np.float32)).clip(low, high) - low) / (high - low or 1)
    count, rows, columns = stack.shape
    side = math.ceil(math.sqrt(count))
    tiles = np.zeros((-(-count // side) * side, rows, columns), np.uint8)
    tiles[:count] = np.rint(255 * grey)
    sheet = tiles.reshape(-1, side, rows, columns).swapaxes(1, 2).reshape(-1, side * columns)
    buffer = io.BytesIO()
    # A small slice is enlarged many times, and its artefacts with it. But where room is short,
    # cells are worth more.
    quality = 50 if is_coarse else 95 if max(rows, columns) < 100 else 70
    Image.fromarray(sheet).save(buffer, "JPEG", quality=quality, optimize=True)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()
