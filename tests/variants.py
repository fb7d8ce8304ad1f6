"""One set of options for each family and promise, for the tests that cover them all."""

import numpy as np
import pytest

from tests import cohorts, oracle

VARIANTS = {
    "paper": {},
    "ball": {"element": "ball"},
    "chain": {"element": "cross,cube"},
    "conn18": {"element": "conn18"},
    "array": {"element": np.ones((3, 5), int)},
    "negative": {"allow_negative": True, "tau": 0.9},
    "negative ball": {"allow_negative": True, "element": "ball"},
    "threshold": {"family": "threshold"},
    "hybrid": {"family": "hybrid", "floor": 0.3},
    "blend": {"family": "blend"},
    "scaled": {"family": "scaled"},
    "shaped": {"family": "shaped"},
    "box": {"family": "box"},
    "auto": {"family": "auto"},
    "risk": {"risk": True},
    "delta": {"delta": 0.2},
    "joint": {"joint": True},
    "per lesion": {"per_lesion": True},
    "found lesions": {"found_lesions": True, "min_lesion": 2},
    "inner": {"side": "inner", "tau": 0.9},
    "both": {"side": "both", "tau": 0.9},
    "both scaled": {"side": "both", "family": "scaled", "tau": 0.9},
}


def slow(*values):
    """A parameter that ``make test`` leaves to ``make test-slow``."""
    return pytest.param(*values, marks=pytest.mark.slow)


def variant_pairs(name, count=None, first=0):
    seeds = range(first, first + (count or (48 if name == "auto" else 20)))
    if name in ("threshold", "hybrid", "blend"):
        return [cohorts.soft_pair(seed) for seed in seeds]
    pairs = [cohorts.pair(seed, shape=(26, 14)) for seed in seeds]
    if name.startswith("negative"):
        return [
            (oracle.grow(truth == 1, 2 + seed % 5, "cube").astype("u1"), (pred == 1).astype("u1"))
            for seed, (pred, truth) in zip(seeds, pairs, strict=True)
        ]
    return [pair[::-1] for pair in pairs] if name == "inner" else pairs


def flags(name, folder):
    """The same options for the command line."""
    words = []
    for option, value in VARIANTS[name].items():
        if isinstance(value, np.ndarray):
            np.save(folder / "element.npy", value)
            value = folder / "element.npy"
        words += ["--" + option.replace("_", "-"), *[value] * (value is not True)]
    return words
