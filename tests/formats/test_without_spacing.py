"""Files that state no spacing: those whose unit is no length, and NumPy's archives."""

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from monai.transforms import LoadImage

from monai_consema import ConsemaError, ConsemaWarning, calibrate
from monai_consema.data.grid import grid_of
from monai_consema.errors import collecting_warnings
from monai_consema.formats import read_file
from tests import cohorts, oracle

PAIRS = cohorts.pairs(9, values=(1,))


def as_fiji(path, mask, unit="pixel", depth=1.0):
    """Its vectors have three numbers even in 2D."""
    directions = ["(1.0,0,0)", "(0,1.0,0)", f"(0,0,{depth})"][: mask.ndim]
    lines = [
        *("NRRD0004", "type: uint8", "encoding: raw", "endian: big", f"dimension: {mask.ndim}"),
        f"sizes: {' '.join(map(str, mask.shape))}",
        f"space dimension: {mask.ndim}",
        f"space directions: {' '.join(directions)}",
        "space origin: (3.0,4.0,0.0)",
        "space units:" + f' "{unit}"' * mask.ndim,
    ]
    path.parent.mkdir(exist_ok=True)
    path.write_bytes("\n".join([*lines, "", ""]).encode() + mask.astype("u1").tobytes("F"))
    return path


def as_metaimage(path, mask, unit):
    lines = [
        *("NDims = 3", f"DimSize = {' '.join(map(str, mask.shape))}", f"DistanceUnits = {unit}"),
        *("ElementType = MET_UCHAR", "ElementDataFile = LOCAL", ""),
    ]
    path = path.with_suffix(".mha")
    path.write_bytes("\n".join(lines).encode() + mask.astype("u1").tobytes("F"))
    return path


def files(folder, write, pairs=PAIRS):
    return [
        [write(folder / f"{side}{n}.nrrd", mask) for side, mask in zip("ab", pair, strict=True)]
        for n, pair in enumerate(pairs)
    ]


@pytest.mark.parametrize(
    ("write", "unit"), [(as_fiji, "pixel"), (as_fiji, "a.u."), (as_metaimage, "ms")]
)
def test_a_unit_that_is_no_length_states_no_spacing(write, unit, tmp_path):
    pairs = files(tmp_path, lambda path, mask: write(path, mask, unit))
    assert calibrate(pairs).margins == oracle.margins(PAIRS, (1,))
    in_mm = calibrate(pairs, element="ball", spacing=cohorts.SPACING)
    expected = oracle.margins(PAIRS, (1,), element="ball", spacing=cohorts.SPACING)
    assert in_mm.margins == pytest.approx(expected)
    assert calibrate(pairs, element="ball").unit == calibrate(PAIRS, element="ball").unit != "mm"


def test_fijis_single_pictures_are_measured_in_pixels(tmp_path):
    flat = [(pred[..., 3], truth[..., 3]) for pred, truth in PAIRS[:8]]
    found = calibrate(files(tmp_path, as_fiji, flat), element="ball", alpha=0.2)
    assert found.margins == pytest.approx(oracle.margins(flat, (1,), 0.2, element="ball"))
    assert found.unit == calibrate(flat, element="ball", alpha=0.2).unit


def test_a_spacing_that_cannot_be_used_is_named(tmp_path):
    with pytest.warns(ConsemaWarning, match="a.nrrd: its spacing is in 'inch', .*--spacing"):
        assert read_file(as_fiji(tmp_path / "a.nrrd", PAIRS[0][0], "inch", 3)).kind == "array"


def test_the_truths_spacing_counts_and_tensors_agree_with_files(tmp_path):
    pairs = files(tmp_path, as_fiji)
    load = LoadImage(ensure_channel_first=True)
    tensors = [[load(path) for path in pair] for pair in pairs]
    assert calibrate(tensors).margins == oracle.margins(PAIRS, (1,))
    assert calibrate(tensors, element="ball").unit == calibrate(PAIRS, element="ball").unit
    for pair, (_, truth) in zip(pairs, PAIRS, strict=True):
        pair[1] = cohorts.save(pair[1].with_suffix(".nii"), truth)
    expected = oracle.margins(PAIRS, (1,), element="ball", spacing=cohorts.SPACING)
    assert calibrate(pairs, element="ball").margins == pytest.approx(expected)


def test_a_set_is_written_back_in_the_same_unit_and_place(cli, tmp_path):
    calibration = calibrate(PAIRS)
    calibration.save(tmp_path / "c.json")
    source = as_fiji(tmp_path / "new/a.nrrd", PAIRS[0][0])
    cli("apply", tmp_path / "c.json", source.parent, "-o", tmp_path / "out")
    before, after = map(SimpleITK.ReadImage, (source, tmp_path / "out/a.nrrd"))
    assert (after.GetDirection(), after.GetOrigin()) == (before.GetDirection(), before.GetOrigin())
    assert b'"pixel" "pixel" "pixel"' in (tmp_path / "out/a.nrrd").read_bytes()
    expected = oracle.grow(PAIRS[0][0], calibration.margins["1"])
    assert np.array_equal(SimpleITK.GetArrayFromImage(after).T, expected)


def with_header(path, mask, *fields):
    """Write an NRRD file, or a MetaImage if the fields are its."""
    sizes = " ".join(map(str, mask.shape))
    if " = " in fields[0]:
        path = path.with_suffix(".mha")
        lines = ["NDims = 3", f"DimSize = {sizes}", "ElementType = MET_UCHAR", *fields]
        lines.append("ElementDataFile = LOCAL")
    else:
        lines = ["NRRD0005", "type: uint8", "encoding: raw", "dimension: 3", f"sizes: {sizes}"]
        lines += [*fields, ""]
    path.write_bytes("\n".join([*lines, ""]).encode() + mask.astype("u1").tobytes("F"))
    return path


def without_last_pixdim(path, mask, affine=None):
    image = nibabel.Nifti1Image(mask.astype("u1"), affine)
    header = image.header
    header["pixdim"][1:4], header["vox_offset"] = (*cohorts.SPACING[:2], 0), 352
    path = path.with_suffix(".nii")
    path.write_bytes(header.binaryblock + bytes(4) + mask.astype("u1").tobytes("F"))
    return path


UNSTATED = {
    "nan": lambda *given: with_header(*given, "spacings: 0.8 0.8 nan"),
    "no end": lambda *given: with_header(*given, "axis mins: 0 0 0", "axis maxs: 9 9 nan"),
    "no unit": lambda *given: with_header(*given, "spacings: 80 80 5", 'units: "um" "um" ""'),
    "only a unit": lambda *given: with_header(*given, "DistanceUnits = um"),
    "pixdim": without_last_pixdim,
}


@pytest.mark.parametrize("kind", UNSTATED)
def test_an_axis_without_a_length_leaves_no_spacing_and_the_set_gains_none(kind, cli, tmp_path):
    pairs = files(tmp_path, UNSTATED[kind])
    with pytest.warns(ConsemaWarning, match="states no length .*z, .*--spacing|same cause"):
        found = calibrate(pairs, element="ball")
    assert found.unit == calibrate(PAIRS, element="ball").unit
    with pytest.warns(ConsemaWarning, match="states no length|same cause"):
        in_mm = calibrate(pairs, element="ball", spacing=cohorts.SPACING)
    expected = oracle.margins(PAIRS, (1,), element="ball", spacing=cohorts.SPACING)
    assert in_mm.margins == pytest.approx(expected)
    found.save(tmp_path / "c.json")
    cli("apply", tmp_path / "c.json", pairs[0][0], "-o", tmp_path / "out")
    (written,) = (tmp_path / "out").glob("a0*")
    with collecting_warnings():
        assert read_file(written).kind == "array"


@pytest.mark.parametrize(
    "fields", [["Offset = 3 4 5"], ["space: LPS", "space origin: (3,4,5)"]], ids=["mha", "nrrd"]
)
def test_an_origin_alone_does_not_state_1_mm(fields, tmp_path):
    pairs = files(tmp_path, lambda *given: with_header(*given, *fields))
    with pytest.warns(ConsemaWarning, match="1 mm"):
        calibrate(pairs, element="ball")


def test_a_length_may_be_left_out_for_one_slice_or_beside_an_sform(tmp_path):
    mask = PAIRS[0][0]
    one_slice = read_file(UNSTATED["nan"](tmp_path / "a.nrrd", mask[..., :1]))
    assert grid_of(one_slice).spacing == (0.8, 0.8)
    image = read_file(without_last_pixdim(tmp_path / "a", mask, cohorts.AFFINE))
    assert grid_of(image).spacing == pytest.approx(cohorts.SPACING)


def test_a_stack_without_imagejs_spacing_is_named(tmp_path):
    metadata = {"unit": "um", "axes": "ZYX"}
    tifffile.imwrite(tmp_path / "a.tif", PAIRS[0][0], imagej=True, metadata=metadata)
    with pytest.warns(ConsemaWarning, match="a.tif: states no distance .* 0.001 mm"):
        read_file(tmp_path / "a.tif")


def test_an_archives_only_image_is_its_mask_and_several_need_a_choice(tmp_path):
    pairs = [(tmp_path / f"a{n}.npz", tmp_path / f"b{n}.npz") for n in range(len(PAIRS))]
    for (first, second), (pred, truth) in zip(pairs, PAIRS, strict=True):
        np.savez_compressed(first, segs=pred.astype(">i2"), spacing=[1, 2, 3], name="a")
        np.savez_compressed(second, imgs=truth * 0, gts=truth)
    with pytest.raises(ConsemaError, match=r"b0.npz: .* imgs \(22, 18, 10\).* gts .* as .npy"):
        calibrate(pairs)
    for _, second in pairs:
        np.save(second.with_suffix(".npy"), np.load(second)["gts"])
    followed = [(first, second.with_suffix(".npy")) for first, second in pairs]
    assert calibrate(followed).margins == oracle.margins(PAIRS, (1,))


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [({"softmax": np.zeros((2, 4, 4, 4))}, "Version 1"), ({"spacing": [1, 2]}, "no mask")],
)
def test_archives_without_a_mask(arrays, cause, tmp_path):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ConsemaError, match=f"a.npz: .*{cause}"):
        read_file(tmp_path / "a.npz")
