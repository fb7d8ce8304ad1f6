"""The table of what the family guided adds, beside a ball."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nbformat.v4 import new_code_cell
from PIL import Image

from monai_consema import study
from tests.notebooks import EXPERIMENT, execute_on_cells, read

SETTING = {"alpha": 0.1, "tau": 0.99}
#: Runs in tutorial 5, after its model has segmented the nuclei.
_ON_CELLS = f"""
import json
whole = np.stack([load(path.with_suffix(".png"), Image.NEAREST) > 0 for path in files])
whole_preds = segment(images, support_images, whole[:SUPPORT]) >= 0.5
parts = {{"nucleus": pairs, "whole cell": list(zip(whole_preds, whole[SUPPORT:], strict=True))}}
print(json.dumps({{
    name: [study(part, element="ball", **{SETTING}),
           study(part, family="guided", images=images, **{SETTING})]
    for name, part in parts.items()
}}))
"""


def _of_cells(data: Path) -> dict[str, list[list[dict]]]:
    notebook = read(EXPERIMENT)
    last = next(i for i, cell in enumerate(notebook.cells) if "Mean Dice: " in cell.source)
    notebook.cells[last + 1 :] = [new_code_cell(_ON_CELLS)]
    outputs = execute_on_cells(notebook, data / "wbc").cells[-1].outputs
    return json.loads("".join(output.text for output in outputs if output.name == "stdout"))


def _both_studies(folder: Path, *, as_binary: bool) -> list[list[dict]]:
    preds = sorted((folder / "pred").iterdir())
    pairs = [(pred, folder / "truth" / pred.name) for pred in preds]
    if as_binary:
        pairs = [tuple(np.asarray(Image.open(path)) > 0 for path in pair) for pair in pairs]
    images = [folder / "images" / pred.name for pred in preds]
    return [
        study(pairs, element="ball", **SETTING),
        study(pairs, family="guided", images=images, **SETTING),
    ]


def guided(data: Path) -> Iterator[str]:
    studies = {
        "hippocampus": _both_studies(data / "hippocampus", as_binary=False),
        **{f"white blood cells, {name}": rows for name, rows in _of_cells(data).items()},
        "nuclei, as binary masks": _both_studies(data / "nuclei", as_binary=True),
    }
    for name, (of_ball, of_guided) in studies.items():
        for ball, row in zip(of_ball, of_guided, strict=True):
            share = row["added"] / ball["added"]
            yield f"| {name} | {row['label']} | {share:.3f} | {row['coverage']:.3f} |"
