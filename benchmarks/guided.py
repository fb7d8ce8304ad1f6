"""The family guided beside scikit-image's cheapest paths, on real CT scans of sarcomas."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from skimage.graph import MCP_Geometric

from benchmarks.timing import Line, best_in_turns, faster, require_equal
from monai_consema import add_margin
from monai_consema.conformal.appearance import Appearance
from monai_consema.data.grid import grid_of
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.loading.scan_loader import read_intensities
from monai_consema.dataset.manifest_rows import make_row
from monai_consema.formats import read_file
from monai_consema.morphology.ball import frame_around
from monai_consema.morphology.cropped_mask import CroppedMask

MARGIN = 20


def cheapest_paths(costs: np.ndarray, starts: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    return MCP_Geometric(costs, sampling=spacing).find_costs(starts)[0]


def growing(data: Path) -> Iterator[Line]:
    """Our time includes the costs and the input checks. The peer is given its costs and its box."""
    for path in sorted(data.glob("rtstruct/masks/*_CT.nii.gz")):
        name, mask = path.name.removesuffix(".nii.gz"), read_file(path)
        row = make_row(name, path, given_scan=data / "rtstruct/series" / name)
        scan, spacing = read_intensities(row, mask, ReadPlan()).data, grid_of(mask).spacing
        tumour = CroppedMask.of(mask.data[0] > 0)
        box, appearance = frame_around(tumour, MARGIN, spacing), Appearance(scan, tumour, spacing)
        costs = np.ascontiguousarray(appearance.costs[appearance.bins(box)])

        ours = partial(
            add_margin, mask.data[0], MARGIN, family="guided", image=scan, spacing=spacing
        )
        peer = partial(cheapest_paths, costs, np.argwhere(tumour.within(box)), spacing)
        require_equal(np.array_equal(ours()[box], peer() <= MARGIN * (1 + 1e-6)), name)
        our_time, peer_time = best_in_turns(5, [ours, peer])
        work = f"Grow a sarcoma by level {MARGIN}, `guided`, {name}"
        yield faster(work, our_time, "`MCP_Geometric`", peer_time, 3)
