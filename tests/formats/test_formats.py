"""Every way to store a case gives the scores of the arrays in it, or a clear error."""

import gzip
import struct

import nibabel
import numpy as np
import pytest
import SimpleITK
from monai.data import MetaTensor
from monai.transforms import SaveImage
from PIL import Image
from scipy import ndimage

from monai_consema import ConsemaError, calibrate
from tests import cohorts, oracle
from tests.cohorts import AFFINE, SPACING, save

PRED, TRUTH = cohorts.pair(5)
EXPECTED = oracle.margins([(PRED, TRUTH)], alpha=0.5, element="ball", spacing=SPACING)
FLAT_PRED = np.pad(np.ones((16, 24), np.uint8), ((8, 24), (16, 24)))
FLAT_TRUTH = np.pad(np.ones((19, 28), np.uint8), ((8, 21), (16, 20)))


def margins(pred, truth, **options):
    return calibrate([(pred, truth)], alpha=0.5, **options).margins


def nifti(kind=nibabel.Nifti1Image, dtype="u1", endianness="<", reshape=lambda data: data):
    def write(path, data):
        header = kind.header_class(endianness=endianness)
        header.set_data_dtype(dtype)
        kind(reshape(data).astype(dtype), AFFINE, header).to_filename(path)

    return write


def scaled(slope):
    def write(path, data):
        image = nibabel.Nifti1Image(np.rint(data / slope).astype(np.uint8), AFFINE)
        image.header.set_slope_inter(slope, 0)
        image.to_filename(path)

    return write


def itk(path, data):
    image = SimpleITK.ReadImage(save(path.with_name("for_itk.nii"), data))
    SimpleITK.WriteImage(image, path)


def monai_one_hot(path, data):
    tensor = MetaTensor(cohorts.one_hot(data), affine=AFFINE)
    SaveImage(print_log=False)(tensor, filename=str(path).removesuffix(".nii.gz"))


def channels_last(data):
    return np.moveaxis(cohorts.one_hot(data), 0, -1)


VOLUMES = {
    "plain": ("a.nii", nifti()),
    "nifti2": ("a.nii.gz", nifti(nibabel.Nifti2Image)),
    "big-endian": ("a.nii.gz", nifti(dtype=">i2", endianness=">")),
    "big-endian nifti2": ("a.nii", nifti(nibabel.Nifti2Image, ">f8", ">")),
    "pair": ("a.hdr", nifti(nibabel.Nifti1Pair)),
    "pair by its img": ("a.img", nifti(nibabel.Nifti2Pair)),
    "gzipped pair": ("a.hdr.gz", nifti(nibabel.Nifti1Pair)),
    **{dtype: ("a.nii.gz", nifti(dtype=dtype)) for dtype in ("i1", "u2", "i4", "i8", "f4")},
    "0.9999999": ("a.nii", nifti(dtype="f4", reshape=lambda data: data * 0.9999999)),
    "2.02": ("a.nii", scaled(1.01)),
    "rescaled to 8 bits": ("a.nii", scaled(2 / 255)),
    "x y z 1": ("a.nii", nifti(reshape=lambda data: data[..., None])),
    "one-hot from SaveImage": ("a.nii.gz", monai_one_hot),
    "one-hot in the 5th axis": ("a.nii", nifti(reshape=lambda d: channels_last(d)[:, :, :, None])),
    "no background": ("a.nii", nifti(reshape=lambda data: channels_last(data)[..., 1:])),
    "npy": ("a.npy", np.save),
    "npy one-hot": ("a.npy", lambda path, data: np.save(path, cohorts.one_hot(data))),
    **{suffix: (f"a.{suffix}", itk) for suffix in ("nrrd", "nhdr", "mha", "mhd")},
}


@pytest.mark.parametrize("form", VOLUMES)
def test_volumes_on_either_side(form, tmp_path):
    name, write = VOLUMES[form]
    for side, data in [("pred", PRED), ("truth", TRUTH)]:
        files = {"pred": save(tmp_path / "p.nii", PRED), "truth": save(tmp_path / "y.nii", TRUTH)}
        write(tmp_path / name, data)
        files[side] = tmp_path / name
        assert margins(**files, element="ball") == pytest.approx(EXPECTED)


@pytest.mark.parametrize("form", VOLUMES)
def test_volumes_are_written_back_on_their_grid(form, cli, calibration_file, tmp_path):
    name, write = VOLUMES[form]
    write(tmp_path / name, PRED)
    cli("apply", calibration_file, tmp_path / name, "-o", tmp_path / "out")
    (written,) = (tmp_path / "out/a").glob("2.*")
    if written.suffix == ".npy":
        data = np.load(written)
    else:
        if written.suffix != ".gz":
            SimpleITK.WriteImage(SimpleITK.ReadImage(written), written := tmp_path / "back.nii")
        data = cohorts.load(written).reshape(PRED.shape)
        assert np.allclose(nibabel.load(written).affine, AFFINE)
    assert data.dtype == np.uint8
    assert np.array_equal(data, oracle.grow(PRED == 2, oracle.margins(cohorts.pairs(12))["2"]))


@pytest.mark.parametrize(
    ("form", "renamed"),
    [
        ("nifti2", "A.NII.GZ"),
        ("nifti2", "a.nii"),
        ("plain", "a.Nii.gz"),
        ("nrrd", "a.NRRD"),
        ("mha", "a.MHA"),
    ],
)
def test_endings_in_any_case_and_gzip_whatever_the_ending(form, renamed, tmp_path):
    name, write = VOLUMES[form]
    write(tmp_path / name, PRED)
    path = (tmp_path / name).rename(tmp_path / renamed)
    assert margins(path, TRUTH, element="ball") == pytest.approx(EXPECTED)


def test_analyze_files(tmp_path):
    nibabel.AnalyzeImage(PRED, AFFINE).to_filename(tmp_path / "a.hdr")
    assert margins(tmp_path / "a.hdr", TRUTH, element="ball") == pytest.approx(EXPECTED)


@pytest.mark.parametrize("values", [(300, 2035), (1, 70000), (16777217, 614454277)])
def test_large_label_values_late_in_the_file(values, tmp_path):
    files = []
    for name, data in [("p.nii", PRED), ("y.nii", TRUTH)]:
        large = np.pad(np.choose(data, (0, *values)), ((0, 0), (0, 0), (700, 0))).astype(np.int32)
        large[0, 0, 0] = 7
        files.append(save(tmp_path / name, large))
    found = margins(*files, element="ball")
    assert [found[str(value)] for value in values] == pytest.approx(list(EXPECTED.values()))


@pytest.mark.parametrize("tail", [(), (1,), (1, 1)])
def test_flat_niftis_are_2d(tail, tmp_path):
    path = save(tmp_path / "p.nii", FLAT_PRED.reshape(FLAT_PRED.shape + tail))
    calibration = calibrate([(path, save(tmp_path / "y.nii", FLAT_TRUTH))], alpha=0.5, tau=1)
    assert (calibration.ndim, calibration.margins) == (2, {"1": 7})


def palette(data, colours):
    picture = Image.fromarray(data)
    picture.putpalette(colours)
    return picture


def stacked(*bands):
    return Image.fromarray(
        np.dstack([np.broadcast_to(b, FLAT_PRED.shape) for b in bands]).astype("u1")
    )


PICTURES = {
    "0/1.png": Image.fromarray,
    **{f"0/255.{e}": lambda m: Image.fromarray(m * 255) for e in ("png", "tif", "bmp", "jpg")},
    "16 bits.png": lambda m: Image.fromarray(m * np.uint16(65535)),
    "1 bit.png": lambda m: Image.fromarray(m > 0),
    "float.tiff": lambda m: Image.fromarray(m.astype(np.float32)),
    "palette.png": lambda m: palette(m, [0, 0, 0, 128, 0, 0]),
    "palette with white first.png": lambda m: palette(1 - m, [255, 255, 255, 0, 0, 0]),
    "rgb.PNG": lambda m: stacked(*[m * 255] * 3),
    "rgb.jpeg": lambda m: stacked(*[m * 255] * 3),
    "red.png": lambda m: stacked(m * 255, 0, 0),
    "opaque.png": lambda m: stacked(*[m * 255] * 3, 255),
    "grey and alpha.png": lambda m: stacked(m * 255, 255),
    "only alpha.png": lambda m: stacked(255, 255, 255, m * 255),
    "transparent background.png": lambda m: stacked(255 - m * 255, 255, 255 - m * 255, m * 255),
}


@pytest.mark.parametrize("form", PICTURES)
@pytest.mark.parametrize("threshold", [None, 0.5])
def test_pictures_on_either_side(form, threshold, tmp_path):
    path = tmp_path / form.replace("/", "-")
    PICTURES[form](FLAT_TRUTH).save(path)
    assert margins(FLAT_PRED, path, tau=1, threshold=threshold) == {"1": 7}
    PICTURES[form](FLAT_PRED).save(path)
    assert margins(path, FLAT_TRUTH, tau=1, threshold=threshold) == {"1": 7}


@pytest.mark.parametrize(
    ("name", "written"), [("a.jpg", "a.png"), ("a.tif", "a.tif"), ("a.BMP", "a.bmp")]
)
def test_pictures_are_written_back_without_loss(name, written, cli, tmp_path):
    calibrate([(FLAT_PRED, FLAT_TRUTH)], alpha=0.5, tau=1).save(tmp_path / "c.json")
    Image.fromarray(FLAT_PRED * 255).save(tmp_path / name)
    cli("apply", tmp_path / "c.json", tmp_path / name, "-o", tmp_path / "out")
    assert np.array_equal(Image.open(tmp_path / "out" / written), oracle.grow(FLAT_PRED, 7) * 255)


def test_a_picture_against_a_volume_format_is_turned_only_where_that_is_certain(tmp_path):
    Image.fromarray(FLAT_TRUTH).save(tmp_path / "y.png")
    for data in (FLAT_PRED, FLAT_PRED.T):
        assert margins(save(tmp_path / "p.nii", data), tmp_path / "y.png", tau=1) == {"1": 7}
    Image.fromarray(FLAT_TRUTH[:, :48]).save(tmp_path / "y.png")
    square = save(tmp_path / "p.nii", FLAT_PRED[:, :48]), tmp_path / "y.png"
    with pytest.raises(ConsemaError, match="square"):
        margins(*square)
    assert margins(*square, tau=1, trust_grid=True) == {"1": 7}


@pytest.mark.parametrize("kind", ["png8", "png16", "nifti", "npy"])
def test_soft_maps_need_a_threshold(kind, tmp_path):
    soft, truth = cohorts.soft_pair(1, size=48)
    path = tmp_path / {"nifti": "p.nii", "npy": "p.npy"}.get(kind, "p.png")
    if kind.startswith("png"):
        dtype = np.dtype(f"uint{kind[3:]}")
        Image.fromarray(np.rint(soft * np.iinfo(dtype).max).astype(dtype)).save(path)
    else:
        (save if kind == "nifti" else np.save)(path, soft)
    with pytest.raises(ConsemaError, match=f"{path.name}.*soft map.*--threshold"):
        margins(path, truth)
    assert margins(path, truth, threshold=0.5, axis_order="same") == {
        "1": oracle.score(soft >= 0.5, truth)
    }


@pytest.mark.parametrize("threshold", [0.01, 0.99])
def test_the_models_threshold_does_not_move_a_jpeg_truth(threshold, tmp_path):
    Image.fromarray(FLAT_TRUTH * 255).save(tmp_path / "y.jpg", quality=60)
    assert margins(FLAT_PRED, tmp_path / "y.jpg", tau=1, threshold=threshold) == {"1": 7}
    assert margins(FLAT_TRUTH, tmp_path / "y.jpg", tau=1, threshold=threshold, side="inner") == {
        "1": 0
    }


def test_255_is_not_taken_for_1_where_it_is_one_label_of_several():
    several = np.choose(PRED, (0, 128, 255)), np.choose(TRUTH, (0, 128, 255))
    alone = [side * (side == 255) for side in several]
    with pytest.raises(ConsemaError, match="255 is ambiguous"):
        calibrate([several, alone], alpha=0.5)
    assert list(calibrate([several, alone], alpha=0.5, labels=[128, 255]).margins) == ["128", "255"]


def smooth_noise(shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1)
    return (noise - noise.min()) / np.ptp(noise)


def patched(path, offset, layout, *values):
    raw = bytearray(save(path, PRED).read_bytes())
    struct.pack_into(layout, raw, offset, *values)
    path.write_bytes(raw)


def wrong_checksum(path):
    raw = bytearray(gzip.compress(save(path.with_name("b.nii"), PRED).read_bytes()))
    raw[-6] ^= 1
    path.write_bytes(raw)


def picture(array, **options):
    return lambda path: Image.fromarray(array).save(path, **options)


BAD_FILES = {
    "8-bit scan.nii": (
        lambda p: save(p, (smooth_noise(PRED.shape) * 90).astype("u1")),
        "intensity",
    ),
    "ct.nii": (lambda p: save(p, PRED.astype("i2") * 500 - 1000), "intensity"),
    "mri.nii": (lambda p: save(p, smooth_noise(PRED.shape) * 900), "intensity"),
    "photo.png": (picture((smooth_noise((30, 30, 3)) * 255).astype("u1")), "colours"),
    "grey area.jpg": (
        picture(FLAT_TRUTH * 120 + FLAT_PRED * 135 * (np.arange(64) < 24).astype("u1")),
        "grey",
    ),
    "pages.tif": (
        picture(FLAT_PRED, save_all=True, append_images=[Image.new("L", (60, 48))]),
        "pages",
    ),
    "nan.nii": (lambda p: save(p, np.where(PRED == 2, np.nan, PRED)), "NaN"),
    "interpolated.nii": (
        lambda p: save(p, ndimage.uniform_filter(PRED.astype("f4"), 2)),
        "interpolation",
    ),
    "complex.nii": (lambda p: save(p, PRED.astype("c8")), "real numbers"),
    "time series.nii": (lambda p: save(p, np.zeros((*PRED.shape, 2, 2))), "at most one axis"),
    "empty.nii.gz": (lambda p: p.touch(), "is empty"),
    "text.nii": (lambda p: p.write_text("version 1 of a pointer file"), "not a NIfTI"),
    "text.png": (lambda p: p.write_text("text"), "cannot be read"),
    "text.nrrd": (lambda p: p.write_text("text"), "not an NRRD"),
    "cut.nii": (lambda p: p.write_bytes(save(p, PRED).read_bytes()[:-9]), "truncated"),
    "cut.nii.gz": (lambda p: p.write_bytes(save(p, PRED).read_bytes()[:-9]), "truncated"),
    "checksum.nii.gz": (wrong_checksum, "damaged"),
    "huge.nii": (lambda p: patched(p, 42, "<3h", 30000, 30000, 30000), "the limit is"),
    "huge.mha": (
        lambda p: p.write_text(
            "NDims = 3\nDimSize = 9000 9000 9000\nElementType = MET_UCHAR\nElementDataFile = "
            "LOCAL\n"
        ),
        "the limit is",
    ),
    "huge doubles.mha": (
        lambda p: p.write_text(
            "NDims = 3\nDimSize = 1500 1500 1500\nElementType = MET_DOUBLE\nElementDataFile = "
            "LOCAL\n"
        ),
        "the limit is",
    ),
    "negative side.nii": (lambda p: patched(p, 42, "<h", -4), "impossible shape"),
    "pickle.npy": (lambda p: np.save(p, np.array([{}])), "cannot be read"),
    "lonely.hdr": (
        lambda p: p.write_bytes(nibabel.nifti1.Nifti1PairHeader().binaryblock),
        "shape|missing",
    ),
    "mask.vtk": (lambda p: p.touch(), "known endings"),
    "mask.dcm": (lambda p: p.touch(), "no DICOM-SEG"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_files_are_named_with_the_cause(name, tmp_path):
    write, cause = BAD_FILES[name]
    write(tmp_path / name)
    with pytest.raises(ConsemaError, match=f"{name}: .*({cause})"):
        margins(tmp_path / name, TRUTH)


def test_nrrd_units_are_converted(tmp_path):
    header = (
        "NRRD0004\ntype: uint8\ndimension: 3\nspace: left-posterior-superior\nsizes: 22 18 10\n"
        'space directions: (750,0,0) (0,1000,0) (0,0,2500)\nspace units: "um" "um" "um"\n'
        "encoding: raw\n\n"
    )
    (tmp_path / "a.nrrd").write_bytes(header.encode() + PRED.tobytes("F"))
    assert margins(tmp_path / "a.nrrd", TRUTH, element="ball") == pytest.approx(EXPECTED)
