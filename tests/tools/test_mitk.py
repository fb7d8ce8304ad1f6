"""MITK writes what we read, and reads what we write."""

from pathlib import Path

import numpy as np
import pytest

from tests import cohorts, oracle

pytestmark = pytest.mark.tools

ODD = 'Milz "ä" \\ <&>'
PLACE = cohorts.SPACING, cohorts.AFFINE[:3, 3].tolist()


@pytest.mark.parametrize("grouped", [False, True], ids=["one group", "two groups"])
def test_its_labels_are_matched_by_name_and_it_opens_our_masks(grouped, drive, calibrated, cli):
    pairs, calls = cohorts.pairs(9), []

    def plan(path, *groups):
        Path(path).parent.mkdir(exist_ok=True)
        files = [f".{len(calls)}-{index}.npy" for index in range(len(groups))]
        for file, (data, _) in zip(files, groups, strict=True):
            np.save(file, data)
        listed = [(file, values) for file, (_, values) in zip(files, groups, strict=True)]
        calls.append((Path(path).absolute(), listed, *PLACE))

    for index, (pred, truth) in enumerate(pairs):
        # The labels of some truths were drawn in the other order.
        liver, spleen = (2, 1) if index % 3 else (1, 2)
        own = ((truth == 1) * liver, {"liver": liver}), ((truth == 2) * spleen, {ODD: spleen})
        joined = own[0][0] + own[1][0], own[0][1] | own[1][1]
        plan(f"truth/{index}.nrrd", *(own if grouped else [joined]))
        plan(f"pred/{index}.nrrd", (pred, {"liver": 1, ODD: 2}))
    plan("truth/9.nrrd", (0 * truth, {}))
    plan("pred/9.nrrd", (0 * truth, {}))
    drive("mitk", "write", *calls)

    calibration, expected = calibrated(), oracle.margins(pairs)
    by_name = {label.segments[0]: label.name for label in calibration.calibrated_labels}
    assert {name: calibration.margins[label] for name, label in by_name.items()} == {
        "liver": expected["1"],
        ODD: expected["2"],
    }
    cli("apply", "c.json", "pred/0.nrrd", "-o", "out")
    drive("mitk", "read", (Path("out/0/liver.nrrd").absolute(), "found.npz"))
    found = np.load("found.npz")
    assert np.array_equal(found["voxels"], oracle.grow(pairs[0][0] == 1, expected["1"]))
    assert np.allclose([found["spacing"], found["origin"]], PLACE)
