"""The family blend beside hybrid, on real probabilities and on a synthetic map of CT size."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

from benchmarks.commands import python
from benchmarks.results import inputs
from benchmarks.timing import Line, best_of, within
from monai_consema import add_margin, nonconformity_score


def blend(data: Path, scratch: Path) -> Iterator[Line]:
    for name in ("polyps", "ensemble"):
        pred, truth, *flags = inputs(data, name)
        file = scratch / "soft.json"
        for words in (
            ["calibrate", pred, truth, *flags, "-o", file],
            ["apply", file, pred, "-o", scratch / name],
            ["study", pred, truth, *flags],
        ):
            times = []
            for family in ("blend", "hybrid"):
                run = partial(python, "-m", "monai_consema")
                run("calibrate", pred, truth, *flags, "-o", file, "--family", family, "--overwrite")
                chosen = [] if words[0] == "apply" else ["--family", family]
                times.append(best_of(2, partial(run, *words, *chosen, "--overwrite"))[0])
            yield within(f"`{words[0]} --family blend`, {name}", times[0], "`hybrid`", times[1], 3)

    image = nibabel.load(data / "pancreas/pred/021.nii.gz")
    truth = np.asanyarray(nibabel.load(data / "pancreas/truth/021.nii.gz").dataobj)
    soft = ndimage.gaussian_filter(np.asanyarray(image.dataobj).astype(np.float32), 1.5).clip(0, 1)
    spacing = image.header.get_zooms()
    # Both reach 15 mm beyond the floor.
    for work, calls in {
        "add_margin": [partial(add_margin, soft, margin) for margin in (13.8 + 3.5 * 15, 15)],
        "nonconformity_score": [partial(nonconformity_score, soft, truth)] * 2,
    }.items():
        ours, theirs = (
            best_of(3, partial(call, family=family, spacing=spacing))[0]
            for call, family in zip(calls, ("blend", "hybrid"), strict=True)
        )
        yield within(f"`{work}`, `blend`, a smoothed pancreas", ours, "`hybrid`", theirs, 3)
