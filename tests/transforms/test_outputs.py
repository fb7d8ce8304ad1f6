"""The three forms of the result, and the MONAI steps that come after them."""

import itertools

import nibabel
import numpy as np
import pytest
import torch
from monai.data import DataLoader, MetaTensor, PersistentDataset, decollate_batch
from monai.metrics import DiceMetric
from monai.transforms import (
    AsDiscreted,
    Compose,
    KeepLargestConnectedComponentd,
    LoadImaged,
    SaveImaged,
)

from monai_consema import (
    ConformalDilation,
    ConformalDilationd,
    ConsemaError,
    ConsemaWarning,
    calibrate,
)
from tests import cohorts, oracle
from tests.warned import warnings_of

pytestmark = pytest.mark.filterwarnings("ignore:the grown masks of some labels overlap")

FORMS = ("channels", "one_hot", "label_map")
VALUES = (1, 2, 3)


class Scene:
    """Three labels whose sets meet, as files, with their calibration and the right results."""

    def __init__(self, root, shape):
        self.pairs = cohorts.pairs(10, shape=shape, values=VALUES)
        self.spacing = cohorts.SPACING[: len(shape)]
        preds, truths = (sorted(f.iterdir()) for f in cohorts.write_cohort(root, self.pairs))
        self.items = [{"pred": p, "label": y} for p, y in zip(preds, truths, strict=True)]
        self.calibration = calibrate(list(zip(preds, truths, strict=True)))
        self.margins = oracle.margins(self.pairs, VALUES)

    def steps(self, form, *later):
        load = LoadImaged(["pred", "label"], ensure_channel_first=True)
        return Compose([load, ConformalDilationd("pred", self.calibration, output=form), *later])

    def expected(self, form, case=0):
        pred = self.pairs[case][0]
        sets = np.array([oracle.grow(pred == v, self.margins[str(v)]) for v in VALUES])
        assert sets.sum(axis=0).max() > 1
        if form == "label_map":
            return oracle.grown_map(pred, self.margins, spacing=self.spacing)[None]
        return sets if form == "channels" else np.array([~sets.any(axis=0), *sets])


@pytest.fixture(scope="module", params=[(24, 18), (24, 18, 10)], ids=["2D", "3D"])
def scene(request, tmp_path_factory):
    return Scene(tmp_path_factory.mktemp("scene"), request.param)


@pytest.mark.parametrize("form", FORMS)
class TestTheNextStep:
    def test_save_imaged(self, scene, form, tmp_path):
        save = SaveImaged("pred", output_dir=tmp_path, separate_folder=False, print_log=False)
        scene.steps(form, save)(scene.items[0])
        saved = nibabel.load(tmp_path / "case00_trans.nii.gz")
        expected = np.moveaxis(scene.expected(form), 0, -1).squeeze()
        assert np.array_equal(saved.get_fdata().squeeze(), expected)
        assert saved.header.get_zooms()[:2] == cohorts.SPACING[:2]
        assert form != "label_map" or saved.shape == scene.pairs[0][0].shape

    def test_dice_metric(self, scene, form):
        data = scene.steps(form)(scene.items[0])
        one_hot = AsDiscreted("label", to_onehot=4)(data)["label"]
        truth = {"channels": one_hot[1:], "one_hot": one_hot, "label_map": data["label"]}[form]
        metric = DiceMetric(
            include_background=form == "channels", num_classes=4 if form == "label_map" else None
        )
        expected = scene.expected(form)
        masks = [expected[0] == v for v in VALUES] if form == "label_map" else expected[-3:]
        truths = [scene.pairs[0][1] == value for value in VALUES]
        dice = [2 * (m & y).sum() / (m.sum() + y.sum()) for m, y in zip(masks, truths, strict=True)]
        assert metric([data["pred"]], [truth])[0].tolist() == pytest.approx(dice)

    def test_keep_largest_connected_component(self, scene, form, tmp_path):
        specked = scene.pairs[0][0].copy()
        specked[0, -1] = 3
        item = scene.items[0] | {"pred": cohorts.save(tmp_path / "specked.nii.gz", specked)}
        # MONAI takes the first of several channels for the background, unless it is told.
        keep = KeepLargestConnectedComponentd("pred", [0, 1, 2] if form == "channels" else None)
        grown, kept = scene.steps(form)(item)["pred"], scene.steps(form, keep)(item)["pred"]
        labels = slice(1, None) if form == "one_hot" else slice(None)
        assert grown[-1, 0, -1].all()
        assert not kept[-1, 0, -1].any()
        if form != "label_map":
            assert np.array_equal(kept[labels], scene.expected(form)[labels])
        else:
            assert np.array_equal(kept[:, :, :8], scene.expected(form)[:, :, :8])

    def test_a_batch_of_two_from_a_persistent_cache(self, scene, form, tmp_path):
        cached = PersistentDataset(scene.items[:2], scene.steps(form), tmp_path)
        for _ in ("writes the cache", "reads it"):
            (batch,) = DataLoader(cached, batch_size=2)
            assert len(list(tmp_path.glob("*.pt"))) == 2
            for case, sample in enumerate(decollate_batch(batch)):
                assert np.array_equal(sample["pred"], scene.expected(form, case))

    def test_a_one_hot_input_gives_the_same(self, scene, form):
        load, grow = scene.steps(form).transforms
        data = grow(AsDiscreted("pred", to_onehot=4)(load(scene.items[0])))
        assert np.array_equal(data["pred"], scene.expected(form))


def said_by(call):
    """Over three cases, so that a warning that is not given once shows."""
    return warnings_of(call, times=3)


PRED = cohorts.pair(0)[0][None]
ONE_HOT = cohorts.one_hot(PRED[0])


def test_losing_the_background_warns_once_unless_it_was_asked_for():
    grow = ConformalDilation(margin=1)
    (message,) = said_by(lambda: grow(ONE_HOT))
    assert "output='one_hot'" in message
    assert not said_by(lambda: ConformalDilation(margin=1, output="channels")(ONE_HOT))
    assert not said_by(lambda: grow(ONE_HOT[1:]))


@pytest.mark.parametrize(("pred", "labels"), [(PRED, [2, 1]), (ONE_HOT, [2]), (ONE_HOT, [1])])
def test_one_hot_channels_that_are_not_by_value_warn(pred, labels):
    with pytest.warns(ConsemaWarning, match="not the layout of AsDiscrete"):
        ConformalDilation(margin=1, labels=labels, output="one_hot")(pred)


def test_a_label_map_warns_once_and_only_where_sets_meet():
    near, far = (ConformalDilation(margin=margin, output="label_map") for margin in (1, 7))
    assert not said_by(lambda: near(PRED))
    (message,) = said_by(lambda: far(PRED))
    assert "lies in the map's foreground" in message


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "dtype", [torch.uint8, np.int16, "float64", "torch.long", torch.bfloat16, np.dtype("f2")]
)
def test_dtype_sets_the_type(form, dtype):
    plain = ConformalDilation(margin=2, output=form)(torch.tensor(PRED).float())
    typed = ConformalDilation(margin=2, output=form, dtype=dtype)(MetaTensor(PRED))
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    assert (plain.dtype, typed.dtype) == (torch.float32, getattr(torch, name))
    assert torch.equal(typed.as_tensor().float(), plain)
    assert ConformalDilation(margin=2, output=form, dtype=torch.int16)(PRED).dtype == np.int16


def test_no_value_is_lost_to_a_narrow_type():
    options = {"margin": 0, "labels": [1, 300], "channels": "per_label", "output": "label_map"}
    for narrow in (bool, np.uint8):
        found = ConformalDilation(**options)(ONE_HOT[1:].astype(narrow))
        assert np.array_equal(found, np.choose(PRED, [0, 1, 300]))
        with pytest.raises(ConsemaError, match="cannot hold the labels' values"):
            ConformalDilation(**options, dtype=narrow)(ONE_HOT[1:])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"output": "onehot"}, "one of channels, one_hot, label_map"),
        ({"dtype": "complex64"}, "real numbers"),
        ({"dtype": "torch.nothing"}, "real numbers"),
        ({"output": "label_map", "labels": {"all": [1, 2]}}, "unions of values: all"),
        ({"output": "label_map", "labels": {"a": 1, "b": 1}}, "both have the value 1"),
    ],
)
def test_what_has_no_such_form_is_refused(options, reason):
    with pytest.raises(ConsemaError, match=reason):
        ConformalDilation(margin=1, **options)(PRED)


@pytest.mark.parametrize(
    ("side", "form"), [("inner", "label_map"), ("both", "label_map"), ("both", "one_hot")]
)
def test_inner_sets_are_refused(side, form):
    with pytest.raises(ConsemaError, match="inner set"):
        ConformalDilation(calibrate(cohorts.pairs(9), side=side), output=form)(PRED)


def test_a_label_in_review_is_not_grown():
    calibration = calibrate(cohorts.pairs(30), doubt=range(30), review=0.2)
    grow = ConformalDilationd("pred", calibration, doubt="doubt", output="label_map")
    sure, unsure = (grow({"pred": PRED, "doubt": doubt}) for doubt in (0, 99))
    assert np.array_equal(sure["pred"][0], oracle.grown_map(PRED[0], calibration.margins))
    assert np.array_equal(unsure["pred"], PRED)
    assert (sure["pred_review"], unsure["pred_review"]) == ([], ["1", "2"])


def test_a_label_without_a_margin_is_left_out_with_a_warning():
    pairs = [(pred, truth * (truth == 1)) for pred, truth in cohorts.pairs(9)] + cohorts.pairs(1, 9)
    with pytest.warns(ConsemaWarning, match="uncalibrated"):
        calibration = calibrate(pairs)
    with pytest.warns(ConsemaWarning, match="left out of the label map: 2"):
        found = ConformalDilation(calibration, output="label_map")(PRED)
    assert np.array_equal(found[0], oracle.grow(PRED[0] == 1, calibration.margins["1"]))


def test_each_structure_lies_in_the_foreground_as_often_as_guaranteed():
    """Two structures that touch, with the border between them predicted badly too."""
    rng = np.random.default_rng(0)

    def case():
        start, border, end = np.array([20, 40, 60]) + rng.integers(-12, 13, 3) // [1, 3, 1]
        pred, truth = np.zeros((2, 1, 80), np.uint8)
        pred[0, 20:40], pred[0, 40:60] = 1, 2
        truth[0, start:border], truth[0, border:end] = 1, 2
        return pred, truth

    in_foreground, in_own_label = [], []
    for _ in range(40):
        calibration = calibrate([case() for _ in range(9)], alpha=0.2, tau=1)
        grow = ConformalDilation(calibration, output="label_map")
        for (pred, truth), value in itertools.product([case() for _ in range(10)], (1, 2)):
            found = grow(pred[None])[0][truth == value]
            in_foreground.append((found > 0).all())
            in_own_label.append((found == value).all())
    assert np.mean(in_own_label) < 0.7 < 0.78 < np.mean(in_foreground)


@pytest.mark.parametrize("doubts", [(0, 99), (99, 0), (0, 1), (98, 99)])
@pytest.mark.filterwarnings("error:Corrupt cache")
def test_the_labels_in_review_make_a_batch_from_a_cache_too(doubts, tmp_path):
    calibration = calibrate(cohorts.pairs(30), doubt=range(30), review=0.2)
    items = [{"pred": PRED, "doubt": doubt, "others": ["a", 1]} for doubt in doubts]
    grow = ConformalDilationd("pred", calibration, doubt="doubt")
    cached = PersistentDataset(items, grow, tmp_path)
    (fresh,), (from_cache,) = (DataLoader(cached, batch_size=2) for _ in range(2))
    assert from_cache["pred_review"] == fresh["pred_review"]
    assert from_cache["others"][0] == ("a", "a")
    expected = [["1", "2"] if doubt > 50 else [] for doubt in doubts]
    found = [sample["pred_review"] or [] for sample in decollate_batch(from_cache)]
    # Older releases of MONAI leave unequal lists as text.
    assert found in (expected, [", ".join(labels) or [] for labels in expected])


def test_other_lists_of_unequal_length_still_make_no_batch():
    with pytest.raises(RuntimeError, match="equal size"):
        torch.utils.data.default_collate([["a"], []])


def test_a_label_inside_another_warns_of_its_loss():
    nested = np.concatenate([PRED > 0, PRED == 2])
    with pytest.warns(ConsemaWarning, match="predicted as several labels"):
        found = ConformalDilation(margin=0, channels="no_background", output="label_map")(nested)
    assert np.array_equal(found, PRED > 0)
