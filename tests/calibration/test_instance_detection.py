"""Without the option, instance maps are refused, and the label maps of any model are not."""

import warnings

import numpy as np
import pytest
from PIL import Image

from monai_consema import ConsemaError, calibrate
from tests import cohorts

NAMES_THE_OPTION = "seem to be instance maps.*--instances"


def organs(seed, renumber):
    """Eight structures in a row. ``renumber`` gives the predicted value of each."""
    rng = np.random.default_rng(seed)
    pred, truth = np.zeros((2, 14, 100), np.uint8)
    for place, value in enumerate(renumber(np.arange(1, 9), rng)):
        truth[2 : 10 + rng.integers(3), 12 * place + 1 : 12 * place + 9] = place + 1
        pred[2:10, 12 * place + 1 : 12 * place + 9] = value
    return pred, truth


def warnings_of(pairs, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calibrate(pairs, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "renumber",
    [
        lambda values, rng: rng.permutation(values),
        lambda values, rng: rng.choice(np.arange(1, 200), 8, replace=False),
    ],
)
def test_unrelated_values_get_one_message(renumber, cli, tmp_path):
    pairs = [organs(seed, renumber) for seed in range(12)]
    folders = cohorts.write_cohort(tmp_path, pairs)
    for words in (["calibrate", "-o", tmp_path / "c.json"], ["study"]):
        said = cli(*words, *folders, code=2).err
        assert "--instances" in said
        assert "warning" not in said
    # The advice works, either way.
    assert calibrate(pairs, instances=True).margins == {"instances": 2}
    assert "--instances" not in warnings_of(pairs, labels=[1, 2])


@pytest.mark.parametrize(
    "renumber",
    [
        lambda values, rng: values[::-1],
        lambda values, rng: values * (rng.random(8) < 0.5),
        lambda values, rng: rng.permutation(values) if rng.random() < 0.25 else values,
        lambda values, rng: values.reshape(4, 2)[:, :: rng.choice([1, 1, 1, -1])].ravel(),
    ],
    ids=["renumbered", "missed", "some cases confused", "left and right"],
)
def test_a_bad_or_renumbered_model_calibrates(renumber):
    assert "--instances" not in warnings_of([organs(seed, renumber) for seed in range(20)])


def test_a_model_that_guesses_among_three_classes_calibrates():
    pairs = [organs(seed, lambda values, rng: rng.permutation(3) + 1) for seed in range(20)]
    assert "--instances" not in warnings_of(pairs)


def test_a_model_that_outlines_nothing_well_calibrates():
    pairs = [organs(seed, lambda values, rng: values) for seed in range(12)]
    shifted = [(np.roll(pred, 6, axis=1), truth) for pred, truth in pairs]
    assert "--instances" not in warnings_of(shifted)


def test_a_model_that_often_miscounts_vertebrae_calibrates_with_a_hint():
    def miscount(values, rng):
        return values + rng.choice([0, 0, 1, -1])

    assert "may be IDs" in warnings_of([organs(seed, miscount) for seed in range(40)])


def from_the_top(ids):
    values, first = np.unique(ids, return_index=True)
    new = np.zeros(ids.max() + 1, np.uint16)
    new[values[1:][np.argsort(first[1:])]] = np.arange(1, len(values))
    return new[ids]


@pytest.mark.parametrize("number", [lambda ids: ids, from_the_top])
def test_the_real_nuclei_are_told_even_if_both_sides_count_from_the_top(number, real_data):
    preds = sorted((real_data / "nuclei/pred").iterdir())[:30]
    pairs = [
        [
            number(np.asarray(Image.open(pred.parents[1] / side / pred.name)))
            for side in ("pred", "truth")
        ]
        for pred in preds
    ]
    with pytest.raises(ConsemaError, match=NAMES_THE_OPTION):
        calibrate(pairs)


def test_few_objects_that_both_sides_count_from_the_top_are_told():
    pairs = [cohorts.instance_pair(seed, (64, 64), count=4 + seed % 4) for seed in range(30)]
    with pytest.raises(ConsemaError, match=NAMES_THE_OPTION):
        calibrate([[from_the_top(ids) for ids in pair] for pair in pairs])


def test_thousands_of_ids_are_told_from_one_case_but_as_many_labels_are_not():
    def tiles(values):
        return np.kron(np.reshape(values, (-1, 20)), np.pad(np.ones((4, 4), int), 1))

    ids = np.arange(1, 4001)
    with pytest.raises(ConsemaError, match=NAMES_THE_OPTION):
        calibrate([(tiles(np.random.default_rng(0).permutation(ids)), tiles(ids))])
    atlas = tiles(ids[:160])
    assert len(calibrate([(np.roll(atlas, 1, axis=0), atlas)], alpha=0.5).labels) == 160
