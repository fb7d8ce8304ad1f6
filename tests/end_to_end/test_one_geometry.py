"""The same files give the same margin and masks, however they are loaded, turned and used.

The grids are cubes and squares with uneven spacing, so that no mistake shows by shape.
"""

import warnings
from dataclasses import dataclass, field

import monai.transforms as mt
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import torch
from monai.data import Dataset, MetaTensor
from PIL import Image

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalDilation,
    ConformalLabelsd,
    ConformalProbabilitiesd,
    ConsemaError,
    ConsemaWarning,
    SaveConformalMasksd,
    calibrate,
)
from tests import cohorts, oracle
from tests.handlers.engines import evaluator

SPACING = (0.5, 1.0, 2.0)
AFFINE = np.array([[0, 0, 2, -9], [-0.5, 0, 0, 4], [0, 1, 0, 7], [0, 0, 0, 1.0]])
PRED, TRUTH = np.zeros((2, 20, 20, 20), np.uint8)
PRED[8:12, 5:9, 12:16] = TRUTH[8:12, 5:9, 12:16] = TRUTH[8:15, 5:7, 12:14] = 1
KEYS = ["image", "label"]


def nifti(unit="mm", per_mm=1):
    def write(path, data):
        image = nibabel.Nifti1Image(data, np.diag([per_mm] * 3 + [1]) @ AFFINE)
        image.header.set_xyzt_units(unit)
        image.to_filename(path)

    return write


def nrrd_in(space, signs, unit="mm", per_mm=1):
    def write(path, data):
        world = np.diag(signs) @ AFFINE[:3] * per_mm
        header = {"space": space, "space directions": world[:, :3].T, "space origin": world[:, 3]}
        nrrd.write(str(path), data, header | {"space units": [unit] * 3})

    return write


def meta_image(path, data):
    image = SimpleITK.GetImageFromArray(data.T)
    image.SetSpacing(SPACING)
    image.SetOrigin((1, 2, 3))
    SimpleITK.WriteImage(image, path)


def picture(path, data):
    Image.fromarray(data.T * 255).save(path, dpi=(72, 150))


@dataclass
class Source:
    suffix: str
    write: object
    reader: dict = field(default_factory=dict)
    #: For a file that states none; the masks are then 2D unless it has a z.
    spacing: dict | None = None

    def masks(self):
        flat = self.spacing and "z" not in self.spacing
        return (PRED[..., 12], TRUTH[..., 12]) if flat else (PRED, TRUTH)


ITK, LPS = {"reader": "ITKReader"}, nrrd_in("left-posterior-superior", [-1, -1, 1])
FLAT = {"x": 0.5, "y": 1.0}
SOURCES = {
    "nibabel": Source(".nii.gz", nifti()),
    "nibabel canonical": Source(
        ".nii.gz", nifti(), {"reader": "NibabelReader", "as_closest_canonical": True}
    ),
    "nibabel microns": Source(".nii.gz", nifti("micron", 1000)),
    "itk nifti microns": Source(".nii.gz", nifti("micron", 1000), ITK),
    "itk nifti lps": Source(".nii.gz", nifti(), {**ITK, "affine_lps_to_ras": False}),
    "itk reversed": Source(".mha", meta_image, {**ITK, "reverse_indexing": True}),
    "itk nrrd microns": Source(
        ".nrrd", nrrd_in("right-anterior-superior", [1] * 3, "um", 1000), ITK
    ),
    "nrrd": Source(".nrrd", LPS, {"reader": "NrrdReader"}),
    "nrrd las cm": Source(
        ".nrrd", nrrd_in("left-anterior-superior", [-1, 1, 1], "cm", 0.1), {"reader": "NrrdReader"}
    ),
    "nrrd c order": Source(".nrrd", LPS, {"reader": "NrrdReader", "index_order": "C"}),
    "npy": Source(".npy", np.save, spacing={**FLAT, "z": 2.0}),
    "png": Source(".png", picture, spacing=FLAT),
    "png rows first": Source(
        ".png", picture, {"reader": "PILReader", "reverse_indexing": False}, FLAT
    ),
    "tiff by itk": Source(".tif", picture, ITK, FLAT),
}


def preprocessing(name, ndim):
    turn = mt.Orientationd(KEYS, axcodes="ILP" if ndim == 3 else "PR")
    swap = mt.Transposed(KEYS, [0, 2, 3, 1] if ndim == 3 else [0, 2, 1])
    pad = mt.BorderPadd(KEYS, [1, 3, 4, 0, 2, 2][: 2 * ndim])
    return {
        "nothing": [],
        "orientation": [turn],
        "flip and rotate": [mt.Flipd(KEYS, 0), mt.Rotate90d(KEYS)],
        "transpose first": [swap, mt.Flipd(KEYS, 1)],
        "transpose last": [turn, swap],
        "transpose and pad": [turn, swap, pad],
    }[name]


STEPS = [
    "nothing",
    "orientation",
    "flip and rotate",
    "transpose first",
    "transpose last",
    "transpose and pad",
]


def x_first(path):
    if path.suffix == ".npy":
        return np.load(path) > 0
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path)).T > 0


def corners(path):
    image = SimpleITK.ReadImage(path)
    return [image.TransformIndexToPhysicalPoint([n] * 3) for n in (0, 19)]


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*spatial shape:UserWarning")
@pytest.mark.parametrize("name", SOURCES)
def test_every_way_agrees(name, cli, tmp_path):
    source = SOURCES[name]
    pred, truth = source.masks()
    files = {
        "image": tmp_path / f"pred/a{source.suffix}",
        "label": tmp_path / f"truth/a{source.suffix}",
    }
    for path, data in zip(files.values(), (pred, truth), strict=True):
        path.parent.mkdir()
        source.write(path, data)
    margin = oracle.score(pred, truth, element="ball", spacing=SPACING[: pred.ndim])
    grown = oracle.grow(pred, margin, "ball", SPACING[: pred.ndim])

    lengths = list((source.spacing or {}).values())[:: -1 if pred.ndim == 2 else 1]
    flags = ["--spacing", *lengths] * bool(lengths)
    cli(
        "calibrate",
        *files.values(),
        "-o",
        tmp_path / "c.json",
        "--alpha",
        0.5,
        "--element",
        "ball",
        *flags,
    )
    cli("apply", tmp_path / "c.json", files["image"], "-o", tmp_path / "out", *flags)
    calibration = Calibration.load(tmp_path / "c.json")
    (written,) = (tmp_path / "out").glob("a.*")
    assert calibration.margins == {"1": pytest.approx(margin)}
    assert np.array_equal(x_first(written), grown)
    assert source.spacing or np.allclose(corners(written), corners(files["image"]))

    source.write(tmp_path / f"grown{source.suffix}", grown.astype(np.uint8))
    load = mt.LoadImaged(KEYS, ensure_channel_first=True, **source.reader)
    # MONAI itself cannot orient an NRRD file in another space than LPS.
    for step in STEPS[::2][:2] if "las" in name else STEPS:
        steps = mt.Compose([load, *preprocessing(step, pred.ndim)])
        data = steps(dict(files))
        expected = steps({**files, "label": tmp_path / f"grown{source.suffix}"})["label"]
        found = ConformalDilation(calibration, spacing=source.spacing)(data["image"])
        assert np.array_equal(found > 0, expected > 0), step

        for folder in (None, tmp_path / "truth"):
            handler = ConformalCalibrationHandler(
                alpha=0.5, element="ball", spacing=source.spacing, truth=folder
            )
            run = evaluator(Dataset([files], steps), val_handlers=[handler]).run
            if folder and source.spacing and "pad" in step:
                # Without an origin in the file, only a whole grid is known to be the same one.
                with pytest.raises(ConsemaError, match="different grids"):
                    run()
                continue
            run()
            assert handler.calibration.margins == {"1": pytest.approx(margin)}, (step, folder)

        copied = ConformalLabelsd("image", new_key="copy")(data)
        SaveConformalMasksd(
            "copy", calibration, output_dir=tmp_path / step, spacing=source.spacing
        )(copied)
        (saved,) = (tmp_path / step).iterdir()
        assert np.array_equal(x_first(saved), grown), step
        if not source.spacing and (source.suffix != ".nrrd" or source.write is LPS):
            assert np.allclose(corners(saved), corners(files["image"]), atol=1e-4), step


@pytest.fixture
def volume(tmp_path):
    nifti()(tmp_path / "a.nii.gz", PRED)
    return mt.LoadImage(ensure_channel_first=True)(tmp_path / "a.nii.gz")


BALL = ConformalDilation(margin=2, element="ball")
IN_MM = ConformalDilation(calibrate([(PRED, TRUTH)], alpha=0.5, element="ball", spacing=SPACING))


@pytest.mark.parametrize("source", ["npy", "tensor"])
@pytest.mark.parametrize(
    "step",
    [
        mt.Flip(0),
        mt.DivisiblePad(16),
        mt.Resize((30, 10, 20), mode="nearest"),
        mt.Spacing((2, 2, 1), mode="nearest"),
        mt.Zoom(2, mode="nearest"),
        mt.CropForeground(margin=2, allow_smaller=True),
    ],
    ids=lambda step: type(step).__name__,
)
@pytest.mark.filterwarnings("ignore:`data_array` is not of type MetaTensor")
def test_no_transform_gives_a_spacing_to_data_that_has_none(source, step, tmp_path):
    np.save(tmp_path / "a.npy", PRED)
    load = mt.LoadImage(ensure_channel_first=True)
    data = load(tmp_path / "a.npy") if source == "npy" else torch.tensor(PRED[None]).float()
    with pytest.raises(ConsemaError, match="no spacing"):
        IN_MM(step(data))


def test_a_stated_affine_counts_through_the_same_transforms():
    resized = mt.Resize((40, 20, 20), mode="nearest")(MetaTensor(PRED[None], affine=AFFINE))
    assert np.array_equal(BALL(resized)[0], oracle.grow(resized[0], 2, "ball", (0.25, 1, 2)))


def test_a_transpose_that_cannot_be_placed_loses_the_spacing(volume):
    steps = mt.Compose([mt.Flipd("a", 0), mt.Transposed("a", [0, 3, 1, 2]), mt.Rotate90d("a")])
    data = steps({"a": volume})
    with pytest.raises(ConsemaError, match="no spacing.*Transposed"):
        BALL(data["a"])
    with pytest.raises(ConsemaError, match="Transposed"):
        ConformalLabelsd("a", new_key="copy", image_key="a")(data)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_slice_has_the_spacing_of_its_plane(axis, tmp_path):
    data = np.pad(PRED, [(0, 0), (0, 1), (0, 2)])
    index, spacing = (9, 6, 13)[axis], np.delete(SPACING, axis)
    expected = oracle.grow(data.take(index, axis), 2, "ball", spacing)
    oblique = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.4, 0.3, 0.2)) @ AFFINE
    for affine in (np.diag([*SPACING, 1]), oblique):
        loaded = mt.LoadImage(ensure_channel_first=True)(
            cohorts.save(tmp_path / "a.nii", data, affine)
        )
        cut = (slice(None),) * axis + (slice(index, index + 1),)
        squeezed = mt.SqueezeDim(axis + 1)(mt.SpatialCrop(roi_slices=cut)(loaded))
        for plane in (loaded.select(axis + 1, index), squeezed):
            assert np.array_equal(BALL(plane)[0], expected)


def test_where_a_slice_or_a_size_is_not_recorded_that_is_said(volume):
    with pytest.warns(ConsemaWarning, match="slice of a volume.*spacing="):
        BALL(volume[:, 9])
    with pytest.warns(ConsemaWarning, match="resized outside.*spacing="):
        BALL(torch.nn.functional.interpolate(volume[None], scale_factor=2)[0])


def test_a_list_of_lengths_is_in_the_files_order_and_says_so(tmp_path):
    picture(tmp_path / "a.png", PRED[..., 12])
    loaded = mt.LoadImage(ensure_channel_first=True)(tmp_path / "a.png")
    with pytest.warns(ConsemaWarning, match="rows, then columns"):
        found = ConformalDilation(margin=2, element="ball", spacing=(1, 0.5))(loaded)
    assert np.array_equal(found[0], oracle.grow(PRED[..., 12], 2, "ball", (0.5, 1)))


@pytest.mark.parametrize("element", ["cross", "ball"])
@pytest.mark.parametrize("size", [10, 30])
@pytest.mark.filterwarnings("ignore:.*ground truths were resampled")
def test_a_margin_from_resized_pictures_warns_on_native_ones(element, size, cli, tmp_path):
    for name, data in [("a.png", PRED), ("b.png", TRUTH)]:
        picture(tmp_path / name, data[..., 12])
    steps = mt.Compose(
        [mt.LoadImage(ensure_channel_first=True), mt.Resize((size, size), mode="nearest")]
    )
    resized = [steps(tmp_path / name) for name in ("a.png", "b.png")]
    calibration = calibrate([resized], alpha=0.5, element=element)
    calibration.save(tmp_path / "c.json")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ConformalDilation(calibration)(resized[0])
    assert (
        "resized differently"
        in cli("apply", tmp_path / "c.json", tmp_path / "a.png", "-o", tmp_path / "o").err
    )


def test_a_ball_warns_of_a_grossly_different_grid():
    with pytest.warns(ConsemaWarning, match="well outside the calibrated range"):
        IN_MM(MetaTensor(PRED[None], affine=np.diag([0.1, 0.1, 0.4, 1])))


def test_probabilities_do_not_fade_at_the_edge_and_are_zero_beyond_a_crop(volume):
    small = mt.Resize((5, 5, 5))(mt.SpatialCrop(roi_start=(0, 0, 0), roi_end=(20, 20, 10))(volume))
    copy = ConformalProbabilitiesd("pred", new_key="p", activation="none")
    found = copy({"image": small, "pred": small * 0 + 0.75})["p"][0].numpy()
    assert np.allclose(found[..., :10], 0.75)
    assert not found[..., 10:].any()
