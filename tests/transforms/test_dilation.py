import pickle

import nibabel
import numpy as np
import pytest
import torch
from monai.bundle import ConfigParser
from monai.data import DataLoader, Dataset, MetaTensor, list_data_collate
from monai.transforms import Compose, LoadImage, LoadImaged, SaveImaged, Spacing

import monai_consema
from monai_consema import (
    ConformalDilation,
    ConformalDilationd,
    ConsemaError,
    ConsemaWarning,
    calibrate,
)
from monai_consema.errors import SettingsError
from tests import cohorts, oracle
from tests.cohorts import AFFINE, SPACING

pytestmark = pytest.mark.filterwarnings("ignore:the prediction is one-hot with a background")

PAIRS = cohorts.pairs(12)
CROSS, BALL = (calibrate(PAIRS, element=e, spacing=SPACING) for e in ("cross", "ball"))
PRED = PAIRS[0][0]
ONE_HOT = cohorts.one_hot(PRED)


def expected(calibration, pred=PRED, spacing=SPACING):
    return np.stack(
        [
            oracle.grow(
                np.isin(pred, values), calibration.margins[name], calibration.element, spacing
            )
            for name, values in calibration.labels.items()
        ]
    )


@pytest.mark.parametrize("dtype", ["uint8", "int64", "float32"])
@pytest.mark.parametrize(
    "kind", [np.array, torch.tensor, lambda x: MetaTensor(x.copy(), affine=AFFINE)]
)
@pytest.mark.parametrize(
    "data", [PRED[None], ONE_HOT, ONE_HOT[1:]], ids=["map", "one-hot", "foreground"]
)
def test_the_same_kind_comes_out_and_the_input_is_untouched(data, kind, dtype):
    given = kind(data.astype(dtype))
    result = ConformalDilation(CROSS)(given)
    assert (type(result), result.dtype) == (type(given), given.dtype)
    assert np.array_equal(np.asarray(result), expected(CROSS))
    assert np.array_equal(np.asarray(given), data)


@pytest.mark.parametrize("dtype", [torch.bool, torch.float16, torch.bfloat16])
def test_narrow_tensor_types(dtype):
    result = ConformalDilation(CROSS)(torch.tensor(ONE_HOT).to(dtype))
    assert result.dtype == dtype
    assert np.array_equal(result.float(), expected(CROSS))


def test_metadata_is_kept_as_a_copy_and_gives_the_spacing():
    given = MetaTensor(
        PRED[None], affine=AFFINE, meta={"note": ["a"]}, applied_operations=[{"class": "X"}]
    )
    result = ConformalDilation(BALL)(given)
    assert np.array_equal(result, expected(BALL))
    assert np.array_equal(result.affine, AFFINE)
    assert (result.meta["note"], result.applied_operations) == (["a"], [{"class": "X"}])
    result.meta["note"].append("b")
    assert given.meta["note"] == ["a"]


def test_pending_lazy_operations_are_carried_out_first():
    given = MetaTensor(PRED[None].astype("f4"), affine=AFFINE)
    eager, lazy = (
        Spacing((0.375, 1, 2.5), mode="nearest", lazy=lazy)(given.clone()) for lazy in (False, True)
    )
    result = ConformalDilation(BALL)(lazy)
    assert np.array_equal(result, expected(BALL, eager[0].numpy(), (0.375, 1, 2.5)))
    assert lazy.pending_operations
    assert not result.pending_operations


@pytest.mark.parametrize("given", [PRED[None], torch.tensor(PRED[None]), MetaTensor(PRED[None])])
def test_mm_without_spacing_is_an_error_unless_it_is_given(given):
    with pytest.raises(ConsemaError, match="no spacing.*Pass spacing"):
        ConformalDilation(BALL)(given)
    assert np.array_equal(ConformalDilation(BALL, spacing=SPACING)(given), expected(BALL))


def test_a_fixed_ball_needs_spacing_too():
    transform = ConformalDilation(margin=2, element="ball")
    with pytest.raises(ConsemaError, match="no spacing"):
        transform(PRED[None])
    with pytest.warns(ConsemaWarning, match="identity affine"):
        assert np.array_equal(
            transform(MetaTensor(PRED[None]))[0], oracle.grow(PRED == 1, 2, "ball")
        )


def test_a_margin_in_pixels_ignores_the_affine():
    in_pixels = calibrate(PAIRS, element="ball")
    result = ConformalDilation(in_pixels)(MetaTensor(PRED[None], affine=AFFINE))
    assert np.array_equal(result, expected(in_pixels, spacing=None))


def test_a_voxel_margin_on_other_spacing_warns():
    with pytest.warns(ConsemaWarning, match="well outside the calibrated range"):
        ConformalDilation(CROSS)(MetaTensor(PRED[None], affine=np.diag([0.3, 0.3, 1, 1])))


def test_an_empty_prediction_stays_empty_and_is_flagged():
    with pytest.warns(ConsemaWarning, match="empty for label 2"):
        result = ConformalDilation(CROSS)((PRED == 1)[None])
    assert result.sum(axis=(1, 2, 3)).tolist() == [expected(CROSS)[0].sum(), 0]


def test_overlapping_channels():
    channels = np.stack([PRED > 0, PRED == 2])
    result = ConformalDilation(margin=2, element="cube")(channels)
    assert np.array_equal(result, [oracle.grow(channel, 2, "cube") for channel in channels])
    unions = calibrate(PAIRS, labels={"whole": [1, 2], "core": 2})
    with pytest.raises(ConsemaError, match="ambiguous.*per_label"):
        ConformalDilation(unions)(channels)
    assert np.array_equal(
        ConformalDilation(unions, channels="per_label")(channels), expected(unions)
    )


def test_an_uncertain_layout_is_asked_for():
    background_last = ONE_HOT[::-1]
    with pytest.raises(ConsemaError, match="not certain.*channels"):
        ConformalDilation(margin=1)(background_last)
    assert len(ConformalDilation(margin=1, channels="no_background")(background_last)) == 3


@pytest.mark.parametrize("options", [{"margin": 1}, {"calibration": CROSS}])
def test_a_background_channel_behind_padding_is_not_taken_for_a_label(options):
    padded = np.pad(ONE_HOT, [(0, 0), (2, 2), (2, 2), (2, 2)])
    with pytest.raises(ConsemaError, match="not certain"):
        ConformalDilation(**options)(padded)


def test_a_fixed_margin_on_a_label_map():
    assert len(ConformalDilation(margin=1)(PRED[None])) == 2
    with pytest.raises(ConsemaError, match="Pass labels"):
        ConformalDilation(margin=1)(PRED[None] * 2)
    result = ConformalDilation(margin=1, labels=[4, 3])(PRED[None] * 2)
    assert np.array_equal(result, [oracle.grow(PRED == 2, 1), np.zeros_like(PRED)])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (ONE_HOT * 9.5 - 4.2, "logits.*AsDiscreted"),
        (ONE_HOT * 0.97 + 0.01, "probabilities.*AsDiscreted"),
        (ONE_HOT[None], "[Dd]ecollate"),
        (np.stack([PRED, PRED]), "decollate"),
        (list_data_collate([MetaTensor(PRED[None, :, :, 2])] * 2), "[Dd]ecollate"),
        (PRED > 0, "EnsureChannelFirstd"),
        (PRED[None, :, :, 2], "is 2D.*for 3D"),
    ],
)
def test_mistakes_say_what_to_add(given, message):
    with pytest.raises(ConsemaError, match=message):
        ConformalDilation(CROSS)(given)


def test_a_loaded_volume_without_its_channel_axis_is_refused(cohort):
    with pytest.raises(ConsemaError, match="case00.*EnsureChannelFirstd"):
        ConformalDilation(margin=1)(LoadImage()(cohort[0] / "case00.nii.gz"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibration": CROSS, "margin": 1},
        {"calibration": CROSS, "element": "cube"},
        {"calibration": 3},
    ],
)
def test_contradicting_arguments_are_refused(options):
    with pytest.raises(ConsemaError, match="margin"):
        ConformalDilation(**options)


def test_keys_new_keys_and_aliases():
    assert (
        monai_consema.ConformalDilationD
        is monai_consema.ConformalDilationDict
        is ConformalDilationd
    )
    data = {"pred": PRED[None]}
    result = ConformalDilationd(
        ["gone", "pred"], CROSS, new_keys=["a", "b"], allow_missing_keys=True
    )(data)
    assert (list(data), list(result)) == (["pred"], ["pred", "b"])
    assert np.array_equal(result["b"], expected(CROSS))
    with pytest.raises(KeyError):
        ConformalDilationd("gone", CROSS)(data)
    with pytest.raises(ConsemaError, match="new_keys"):
        ConformalDilationd(["a", "b"], CROSS, new_keys="c")


def test_groups_choose_their_margin_and_an_unknown_one_is_an_error():
    grouped = calibrate([cohorts.line_pair(gap) for gap in (1, 7) * 9], tau=1, groups="ab" * 9)
    transform, pred = (
        ConformalDilationd("pred", grouped, group_key="site"),
        cohorts.line_pair(0)[0][None],
    )
    assert [transform({"pred": pred, "site": s})["pred"][0, 1].sum() for s in "ab"] == [2, 8]
    with pytest.raises(ConsemaError, match="'c' is unknown"):
        transform({"pred": pred, "site": "c"})
    with pytest.raises(ConsemaError, match="no group is given"):
        ConformalDilation(grouped)(pred)


def test_a_config_parses_before_the_file_exists(tmp_path):
    config = {
        "_target_": "monai_consema.ConformalDilationd",
        "keys": "pred",
        "calibration": str(tmp_path / "c.json"),
    }
    transform = ConfigParser({"step": config}).get_parsed_content("step")
    with pytest.raises(ConsemaError, match="c.json: does not exist"):
        transform({"pred": PRED[None]})
    CROSS.save(tmp_path / "c.json")
    assert np.array_equal(transform({"pred": PRED[None]})["pred"], expected(CROSS))


@pytest.mark.parametrize("shape", [(22, 18, 10), (22, 18, 1)])
def test_pickled_into_loader_workers_before_saving(shape, tmp_path):
    pairs = [
        [side[..., 2 : 2 + shape[2]] if shape[2] == 1 else side for side in pair] for pair in PAIRS
    ]
    folder, _ = cohorts.write_cohort(tmp_path, pairs)
    calibration = calibrate(pairs, element="ball", spacing=SPACING)
    steps = Compose(
        [
            LoadImaged("pred", ensure_channel_first=True),
            ConformalDilationd("pred", calibration, new_keys="grown"),
            SaveImaged("grown", output_dir=tmp_path / "out", print_log=False),
        ]
    )
    items = [{"pred": path} for path in sorted(folder.iterdir())[:4]]
    batches = list(
        DataLoader(Dataset(items, pickle.loads(pickle.dumps(steps))), batch_size=2, num_workers=1)
    )
    assert [batch["grown"].shape for batch in batches] == [(2, 2, *shape)] * 2
    saved = nibabel.load(tmp_path / "out/case00/case00_trans.nii.gz")
    assert np.allclose(saved.affine, AFFINE)
    assert np.array_equal(np.moveaxis(saved.get_fdata(), -1, 0), expected(calibration, pairs[0][0]))


def test_a_bad_option_is_refused_before_the_calibration_is_read(tmp_path):
    with pytest.raises(SettingsError, match="channels"):
        ConformalDilation(tmp_path / "absent.json", channels="sideways")
