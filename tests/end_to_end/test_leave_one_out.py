"""Every family with every promise, checked exactly on the masks that come out.

Among n exchangeable units, leaving each out in turn is the very experiment that the guarantee
speaks of. So the share that holds must reach 1 - alpha in every cohort, with no sampling error.
"""

import warnings

import numpy as np
import pytest
from monai.data import MetaTensor
from scipy import ndimage

from monai_consema import ConformalDilationd, ConsemaError, calibrate
from tests import oracle
from tests.variants import slow

ALPHA, TAU, COUNT = 0.3, 0.9, 16
FAMILIES = {
    "cross": {},
    "ball": {"element": "ball"},
    "negative": {"allow_negative": True},
    "scaled": {"family": "scaled"},
    "shaped": {"family": "shaped"},
    "hybrid": {"family": "hybrid", "floor": 0.2},
    "blend": {"family": "blend"},
    "box": {"family": "box"},
    "threshold": {"family": "threshold"},
}
PROMISES = {
    "paper": {},
    "delta": {"delta": 0.4},
    "risk": {"risk": True},
    "per lesion": {"per_lesion": True},
    "inner": {"side": "inner"},
    "both per lesion": {"side": "both", "per_lesion": True},
    "subject": {"subjects": True},
    "joint group": {"joint": True, "groups": True},
    "joint both": {"joint": True, "side": "both"},
    "found per lesion": {"found_lesions": True, "per_lesion": True},
    "least size risk": {"min_lesion": 2, "risk": True},
    "review": {"review": 0.2, "labels": [1]},
    "risk subject": {"risk": True, "subjects": True},
}


def case(index):
    """Label 1 is common. Label 2 is easy, and in one group only. Some masks are empty."""
    rng = np.random.default_rng(index)
    rows, columns = np.ogrid[:22, :22]
    soft, truth = np.zeros((2, 22, 22), np.float32), np.zeros((22, 22), np.uint8)
    only_two = index % 4 == 3
    if not only_two:
        distance = np.hypot(rows - rng.uniform(7, 10), columns - rng.uniform(7, 10))
        soft[0] = np.exp(-((distance / rng.uniform(3, 6)) ** 2)) * (index != 4)
        truth[np.hypot(rows - 8, columns - 8) < rng.uniform(2, 6) * (index != 6)] = 1
        truth[18, 3 : 3 + index % 3 * (index != 6)] = 1
    if index % 2:
        soft[1, 17:21, 17:21], truth[17:21, 17:21] = 0.9, 2
    return soft, truth


CASES = [case(index) for index in range(COUNT)]


def loss(options, sets, pred, seed, truth):
    """For one label of one case; None where the case does not count."""
    side = options.get("side", "outer")
    parts, count = ndimage.label(truth, np.ones((3, 3)))
    for lesion in (parts == part for part in range(1, count + 1)):
        missed = options.get("found_lesions") and not seed[lesion].any()
        truth = truth & ~lesion if missed or lesion.sum() < options.get("min_lesion", 0) else truth
    if not {"outer": truth.any(), "inner": pred.any(), "both": truth.any() or pred.any()}[side]:
        return None
    if options.get("risk"):
        return 1 - sets[0][truth].mean()
    parts, count = (
        ndimage.label(truth, np.ones((3, 3))) if options.get("per_lesion") else (truth, 1)
    )
    covered = all(oracle.covers(sets[0], parts == part, TAU) for part in range(1, count + 1))
    pure = (sets[-1] & ~truth).sum() <= pred.sum() - oracle.needed(pred.sum(), TAU)
    return float(not {"outer": covered, "inner": pure, "both": covered and pure}[side])


@pytest.mark.parametrize("guarantee", PROMISES)
@pytest.mark.parametrize("family", [name if name == "ball" else slow(name) for name in FAMILIES])
def test_the_promise_holds_in_every_leave_one_out(family, guarantee):
    options = {
        **FAMILIES[family],
        **PROMISES[guarantee],
        "threshold": 0.5,
        "channels": "no_background",
    }
    by_subject, by_group = options.pop("subjects", False), options.pop("groups", False)
    units = np.arange(COUNT) // (2 if by_subject else 1)
    groups = ["north", "south"] * (COUNT // 2) if by_group else [None] * COUNT
    if "side" in options and family not in ("cross", "ball", "scaled"):
        with pytest.raises(ConsemaError, match="core"):
            calibrate(CASES, **options)
        return

    losses = {}
    for unit in set(units):
        rest = np.flatnonzero(units != unit)
        who = {"subjects": units[rest] if by_subject else None}
        who["groups"] = [groups[index] for index in rest] if by_group else None
        own = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pairs = [(MetaTensor(CASES[index][0]), CASES[index][1]) for index in rest]
            calibration = calibrate(pairs, alpha=ALPHA, tau=TAU, **who, **options)
            for index in np.flatnonzero(units == unit):
                soft, truth = CASES[index]
                grown = ConformalDilationd("p", calibration, group=groups[index])({"p": soft})
                if grown.get("p_review"):
                    continue
                channels, seed = grown["p"] > 0, soft > 0.2 if family == "hybrid" else soft >= 0.5
                for place, (value,) in enumerate(calibration.labels.values()):
                    sets = channels[place :: len(calibration.labels)]
                    found = loss(
                        options, sets, soft[value - 1] >= 0.5, seed[value - 1], truth == value
                    )
                    key = groups[index], "joint" if options.get("joint") else value
                    own.setdefault(key, []).extend([] if found is None else [found])
        for key, found in own.items():
            merged = np.mean if options.get("risk") else np.max
            losses.setdefault(key, []).extend([merged(found)] if found else [])

    assert max(map(np.mean, losses.values())) <= ALPHA + 1e-9, losses
    # Sets that covered everything would pass too.
    assert max(map(np.mean, losses.values())) > 0 or guarantee == "delta" or family == "threshold"
