"""NRRD and MetaImage, which we parse ourselves, against SimpleITK."""

import bz2
import gzip
import random
import sys
import warnings
import zlib

import nrrd
import numpy as np
import pytest
import SimpleITK
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from monai_consema import ConsemaError, ConsemaWarning, calibrate
from monai_consema.formats import read_file, writer_like
from monai_consema.morphology.cropped_mask import CroppedMask
from tests.series import LPS

VOXELS = np.zeros((5, 4, 3), np.int16)
VOXELS[1:4, 1:3, 1:] = np.arange(-300, 900, 100).reshape(3, 2, 2)
RAW, BIG = (VOXELS.astype(dtype).tobytes("F") for dtype in ("<i2", ">i2"))
TEXT = " ".join(map(str, VOXELS.ravel("F"))).encode() + b"\n"
SLICES = {f"s{z + 7:02}.raw": VOXELS[..., z].astype("<i2").tobytes("F") for z in range(3)}
NRRD = {
    "type": "short",
    "dimension": 3,
    "space": "left-posterior-superior",
    "sizes": "5 4 3",
    "space directions": "(0,0.5,0) (-0.75,0,0) (0,0,2.5)",
    "space origin": "(10,-20,30)",
    "endian": "little",
    "encoding": "raw",
}
META = {
    "ObjectType": "Image",
    "NDims": 3,
    "TransformMatrix": "0 1 0 -1 0 0 0 0 1",
    "Offset": "10 -20 30",
    "ElementSpacing": "0.5 0.75 2.5",
    "DimSize": "5 4 3",
    "ElementType": "MET_SHORT",
}
NOWHERE = {"space": None, "space_directions": None, "space_origin": None}


def as_nrrd(data=RAW, files=None, end="\n", more="", **changes):
    fields = NRRD | {name.replace("_", " "): value for name, value in changes.items()}
    lines = [f"{name}: {value}" for name, value in fields.items() if value is not None]
    header = "\n".join(["NRRD0005", *filter(None, [more]), *lines, ""]) + "\n" * (not files)
    name = "a.nhdr" if files else "a.nrrd"
    return {name: header.replace("\n", end).encode() + (b"" if files else data), **(files or {})}


def as_meta(data=RAW, files=None, end="\n", ElementDataFile="LOCAL", **changes):
    fields = META | changes | {"ElementDataFile": ElementDataFile}
    header = "".join(f"{name} = {value}\n" for name, value in fields.items() if value is not None)
    name = "a.mhd" if files else "a.mha"
    return {name: header.replace("\n", end).encode() + (b"" if files else data), **(files or {})}


def compressed_meta(data, **changes):
    return as_meta(data, CompressedData=True, CompressedDataSize=len(data), **changes)


def with_channels(axis):
    def spliced(words, word):
        return " ".join([*words[:axis], word, *words[axis:]])

    return as_nrrd(
        np.stack([VOXELS, VOXELS + 1], axis).astype("<i2").tobytes("F"),
        dimension=4,
        sizes=spliced(NRRD["sizes"].split(), "2"),
        kinds=spliced(["domain"] * 3, "vector"),
        space_directions=spliced(NRRD["space directions"].split(), "none"),
    )


LISTED = "\n".join(["LIST", *SLICES])
FORMS = {
    "nrrd": as_nrrd(),
    "nrrd gzip": as_nrrd(gzip.compress(RAW), encoding="gz"),
    "nrrd two members": as_nrrd(gzip.compress(RAW[:9]) + gzip.compress(RAW[9:]), encoding="GZIP"),
    "nrrd raw that begins as gzip": as_nrrd(b"\x1f\x8b" + RAW[2:]),
    "nrrd line break after": as_nrrd(RAW + b"\r\n"),
    "nrrd big": as_nrrd(BIG, endian="big", type="signed short int"),
    "nrrd text": as_nrrd(TEXT, encoding="ascii", endian=None),
    "nrrd hex": as_nrrd(BIG.hex("\n", 20).encode(), encoding="hex", endian="big"),
    "nrrd crlf": as_nrrd(end="\r\n"),
    "nrrd ras": as_nrrd(space="RAS"),
    "nrrd las": as_nrrd(space="left-anterior-superior"),
    "nrrd scanner": as_nrrd(space="scanner-xyz"),
    "nrrd space dimension": as_nrrd(space=None, more="space dimension: 3"),
    "nrrd no origin": as_nrrd(space_origin=None),
    "nrrd origin none": as_nrrd(space_origin="none"),
    "nrrd no directions": as_nrrd(space_directions=None),
    "nrrd spaces in vectors": as_nrrd(space_origin="( 10, -20,  30 )"),
    "nrrd spellings": as_nrrd(space_origin=None, SpaceOrigin="(1,2,3)", centers="cell cell cell"),
    "nrrd keys named as fields": as_nrrd(more="# a: b\ntype:=mask\nsizes:=1\nnote:=a: b\nempty:="),
    "nrrd no geometry": as_nrrd(**NOWHERE),
    "nrrd spacings": as_nrrd(**NOWHERE, spacings="0.5 -2 3"),
    "nrrd cells": as_nrrd(**NOWHERE, spacings="1 2 3", axis_mins="4 5 6"),
    "nrrd nodes": as_nrrd(**NOWHERE, spacings="1 2 3", axis_mins="4 5 6", centers="node node node"),
    "nrrd 2d": as_nrrd(**NOWHERE, dimension=2, sizes="5 12", spacings="2 3"),
    **{f"nrrd channels at {axis}": with_channels(axis) for axis in range(4)},
    "nhdr": as_nrrd(files={"b c.raw": RAW}, data_file="./b c.raw"),
    "nhdr skips": as_nrrd(files={"b": b"x\ny\n123" + RAW}, line_skip=2, byteskip=3, datafile="b"),
    "nhdr at the end": as_nrrd(files={"b": b"junk" + RAW}, byte_skip=-1, data_file="b"),
    **{
        f"nhdr gzip skips {skip}": as_nrrd(
            files={"b": gzip.compress(b"junk" + RAW)}, encoding="gzip", byteskip=skip, datafile="b"
        )
        for skip in (4, -1)
    },
    "nhdr list": as_nrrd(files=SLICES, data_file=LISTED),
    "nhdr numbered": as_nrrd(files=SLICES, data_file="s%02d.raw 9 7 -1 2"),
    "mha": as_meta(),
    "mha zlib": compressed_meta(zlib.compress(RAW)),
    "mha gzip": compressed_meta(gzip.compress(RAW)),
    "mha big": as_meta(BIG, BinaryDataByteOrderMSB=True),
    "mha big by its older name": as_meta(BIG, ElementByteOrderMSB=True),
    "mha text": as_meta(TEXT, BinaryData=False),
    "mha crlf": as_meta(end="\r\n"),
    "mha long": as_meta(VOXELS.astype("<i4").tobytes("F"), ElementType="MET_LONG"),
    "mha other names": as_meta(
        **dict.fromkeys(("TransformMatrix", "Offset", "ElementSpacing")),
        Orientation="0 0 1 1 0 0 0 1 0",
        Position="1 2 3",
        ElementSize="4 5 6",
    ),
    "mha two names": as_meta(Origin="1 2 3", Rotation="1 0 0 0 1 0 0 0 1", ElementSize="7 8 9"),
    "mha offset and position": as_meta(Position="1 2 3", ElementOrigin="4 5 6"),
    "mha two directions": as_meta(ElementDirection="1 0 0 0 1 0 0 0 1"),
    "mha wrapped": as_meta(TransformMatrix="0 1 0\n-1 0 0\n0 0 1"),
    "mha sizes with a point": as_meta(DimSize="5.0 4.0 3.0"),
    "mha no geometry": as_meta(TransformMatrix=None, Offset=None, ElementSpacing=None),
    "mha only letters": as_meta(TransformMatrix=None, AnatomicalOrientation="LPS"),
    "mha negative spacing": as_meta(ElementSpacing="1 -2 3"),
    "mha channels": as_meta(RAW, DimSize="5 2 3", ElementNumberOfChannels=2),
    "mhd": as_meta(files={"b c.raw": RAW}, ElementDataFile="b c.raw"),
    "mhd skips": as_meta(files={"b": b"junk" + RAW}, HeaderSize=4, ElementDataFile="b"),
    "mhd at the end": as_meta(files={"b": b"junk" + RAW}, HeaderSize=-1, ElementDataFile="b"),
    "mhd zipped since": as_meta(files={"b.gz": gzip.compress(RAW)}, ElementDataFile="b"),
    "mhd list": as_meta(files=SLICES, ElementDataFile=LISTED.replace("LIST", "LIST 2D")),
    "mhd numbered": as_meta(files=SLICES, ElementDataFile="s%02d.raw 7 9 1"),
}


def saved(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / next(iter(files))


def by_itk(path):
    """The voxels with channels and then x first, and the affine."""
    image = SimpleITK.ReadImage(path)
    ndim, affine = image.GetDimension(), np.eye(4)
    affine[:ndim, :ndim] = np.reshape(image.GetDirection(), (ndim, ndim)) * image.GetSpacing()
    affine[:ndim, 3] = image.GetOrigin()
    return SimpleITK.GetArrayFromImage(image).T.reshape(-1, *image.GetSize()), LPS @ affine


def assert_as_itk(path):
    stored, (voxels, affine) = read_file(path), by_itk(path)
    assert np.array_equal(stored.data, voxels)
    assert np.allclose(stored.affine, affine, rtol=1e-12, atol=1e-12)
    assert np.count_nonzero(voxels[(slice(None), *stored.encoding.filled)]) == (voxels != 0).sum()
    return stored


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_in_itk(form, tmp_path):
    assert_as_itk(saved(tmp_path, FORMS[form]))


@settings(max_examples=40)
@given(
    shape=st.sampled_from([(7, 5), (700, 400), (9, 8, 1), (3, 70, 9), (130, 90, 60)]),
    dtype=st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"]),
    suffix=st.sampled_from([".nrrd", ".nhdr", ".mha", ".mhd"]),
    compressed=st.booleans(),
    seed=st.integers(0, 99),
)
def test_what_itk_writes_is_read_and_written_back(
    shape, dtype, suffix, compressed, seed, tmp_path_factory
):
    rng, ndim, folder = np.random.default_rng(seed), len(shape), tmp_path_factory.mktemp("itk")
    voxels = np.zeros(shape, dtype)
    voxels[tuple(rng.integers(shape, size=(seed % 4, ndim)).T)] = rng.uniform(1, 1e3, seed % 4) // 8
    image = SimpleITK.GetImageFromArray(voxels.T)
    turn = Rotation.from_rotvec(rng.normal(size=3) * [ndim == 3, ndim == 3, 1]).as_matrix()
    image.SetDirection(turn[:ndim, :ndim].ravel().tolist())
    image.SetSpacing(rng.uniform(0.1, 5, ndim).tolist())
    image.SetOrigin(rng.normal(0, 100, ndim).tolist())
    SimpleITK.WriteImage(image, path := folder / f"a{suffix}", compressed)
    stored = assert_as_itk(path)

    back = folder / ("b.nrrd" if suffix.startswith(".n") else "b.mha")
    mask = (voxels[..., 0] if shape[-1] == 1 else voxels) != 0
    writer_like(path, stored)(CroppedMask.of(mask), back, "")
    found, affine = by_itk(back)
    assert np.array_equal(found[0], voxels != 0)
    assert np.allclose(affine, stored.affine, rtol=1e-12, atol=1e-12)
    SimpleITK.WriteImage(
        SimpleITK.Cast(image != 0, SimpleITK.sitkUInt8),
        path := folder / back.name.replace("b", "c"),
        True,
        1,
    )
    assert back.stat().st_size <= path.stat().st_size


@pytest.mark.parametrize(
    ("files", "spacing"),
    [
        (as_nrrd(bz2.compress(RAW), encoding="bzip2"), (0.5, 0.75, 2.5)),
        (as_nrrd(space_units='"cm" "cm" "cm"'), (5, 7.5, 25)),
        (as_nrrd(**NOWHERE, spacings="1 2 3", units='"cm" "cm" "cm"'), (10, 20, 30)),
        (as_nrrd(**NOWHERE, axis_mins="0 0 0", axis_maxs="10 2 9"), (2, 0.5, 3)),
        (as_meta(DistanceUnits="cm"), (5, 7.5, 25)),
        (as_meta(DistanceUnits="?"), (0.5, 0.75, 2.5)),
    ],
)
def test_what_a_file_states_counts_where_itk_passes_it_over(files, spacing, tmp_path):
    stored = read_file(path := saved(tmp_path, files))
    assert np.array_equal(stored.data[0], VOXELS)
    assert np.allclose(np.linalg.norm(stored.affine[:3, :3], axis=0), spacing)
    writer_like(path, stored)(CroppedMask.of(VOXELS > 0), back := path.with_stem("b"), "")
    assert np.allclose(read_file(back).affine, stored.affine)


def test_names_keep_their_letters_and_backslashes(tmp_path):
    stored = read_file(path := saved(tmp_path, as_nrrd()))
    writer_like(path, stored)(
        CroppedMask.of(VOXELS > 0), back := tmp_path / "b.nrrd", r"Nière\n: a:=b"
    )
    assert SimpleITK.ReadImage(back).GetMetaData("Segment0_Name") == r"Nière\n: a:=b"
    assert read_file(back).names == {r"Nière\n: a:=b": (1,)}
    assert np.array_equal(nrrd.read(str(back))[0], VOXELS > 0)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


BAD = {
    "is empty": {"a.nrrd": b""},
    "not an NRRD file$": as_nrrd(end="\r"),
    "kinds time": {"a.nrrd": with_channels(0)["a.nrrd"].replace(b"vector", b"time")},
    "not a MetaImage": {"a.mha": b"text"},
    "truncated: it ends": as_nrrd(RAW[:-1]),
    "ends too early": as_nrrd(gzip.compress(RAW)[:-3], encoding="gzip"),
    "damaged.*checksum": as_nrrd(flipped(gzip.compress(RAW), -6), encoding="gzip"),
    "damaged": compressed_meta(flipped(zlib.compress(RAW), -2)),
    "truncated": as_meta(RAW[:-1]),
    "s09.raw are truncated": as_nrrd(files=SLICES | {"s09.raw": b"1"}, data_file=LISTED),
    "holds more than": as_nrrd(gzip.compress(RAW), encoding="gzip", type="uchar"),
    "one of them is wrong": as_meta(DimSize="4 4 3"),
    "the limit is": as_nrrd(sizes="9000 9000 9000"),
    "too large": as_nrrd(sizes="1500 1500 1500", type="double"),
    "claims the shape": as_meta(ElementNumberOfChannels=10**9),
    "impossible shape": as_nrrd(sizes="5 0 3"),
    "gives 2 sizes": as_nrrd(sizes="5 12"),
    "lacks the field type": as_nrrd(type=None),
    "no field of NRRD": as_nrrd(space_directions=None, space_directoins="(2,0,0) (0,2,0) (0,0,2)"),
    "Duplicate": as_nrrd(more="sizes: 3 4 5"),
    "endian": as_nrrd(endian=None),
    "unknown space": as_nrrd(space="right-up-front"),
    "no space": as_nrrd(space=None),
    "no directions": as_nrrd(space_directions=None, spacings="2 2 2"),
    "unknown encoding": as_nrrd(encoding="zip"),
    "not real numbers": as_nrrd(type="block"),
    "not of its type": as_nrrd(TEXT, encoding="text", type="uchar"),
    "not valid": as_meta(ElementSpacing="1 0 1"),
    "directions or origin": as_nrrd(space_origin="(1,inf,1)"),
    "2 numbers, where 3": as_meta(ElementSpacing="1 1"),
    "spatial units": as_nrrd(space_units='"mm" "mm" "s"'),
    "b.raw is missing": as_nrrd(files=SLICES, data_file="b.raw"),
    "is missing": as_meta(files=SLICES, ElementDataFile="."),
    "names 2 files": as_nrrd(files=SLICES, data_file="s%02d.raw 7 8 1"),
    "names 999999999 files": as_nrrd(files=SLICES, data_file="s%02d.raw 1 999999999 1"),
    "no place for a number": as_meta(files=SLICES, ElementDataFile="s%999999999d"),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_files_are_named_with_the_cause(cause, tmp_path):
    path = saved(tmp_path, BAD[cause])
    with pytest.raises(ConsemaError, match=f"{path.name}: .*{cause}"):
        read_file(path)


@pytest.mark.parametrize(
    "files", [as_nrrd(files={"b.raw": RAW * 2}, data_file="b.raw"), as_meta(RAW + bytes(23))]
)
def test_a_part_of_another_file_and_padding_are_read_with_a_warning(files, tmp_path):
    with pytest.warns(ConsemaWarning, match=f"{[*files][-1]}: holds more"):
        assert_as_itk(saved(tmp_path, files))


WORDS = [b"", b" ", b"\n", b"-1", b"0", b"99999999999", b"nan", b"none", b"(", b'"', b"%d", b"\xff"]


def test_fuzzed_files_are_refused_by_name_or_read_within_their_header(tmp_path):
    rng, outcomes = random.Random(0), set()
    for files in [*FORMS.values()] * 20:
        path = saved(tmp_path, files)
        content = files[path.name]
        start = rng.randrange(len(content))
        word = rng.choice([*WORDS, rng.randbytes(2)])
        path.write_bytes(content[:start] + word + content[start + rng.choice([0, 1, 3, 999]) :])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConsemaWarning)
            warnings.simplefilter("error", RuntimeWarning)
            try:
                stored = read_file(path)
            except ConsemaError as error:
                outcomes.add("refused" if str(error).startswith(f"{path}: ") else str(error))
                continue
            assert stored.shape == read_file(path, voxels=False).shape
        outcomes.add("read")
        assert np.isfinite(stored.affine).all()
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("form", ["nrrd gzip", "mha zlib"])
def test_no_damage_to_compressed_voxels_changes_them_unseen(form, tmp_path):
    ((name, content),) = FORMS[form].items()
    first, refused = content.rindex(b"\n\n\x1f" if name == "a.nrrd" else b"LOCAL"), 0
    for at in range(first, len(content)):
        for damaged in (flipped(content, at), content[:at]):
            try:
                assert np.array_equal(read_file(saved(tmp_path, {name: damaged})).data[0], VOXELS)
            except ConsemaError:
                refused += 1
    assert refused > 1.8 * (len(content) - first)


def test_they_need_no_extra(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    mask = (VOXELS > 0).astype("<i2").tobytes("F")
    sides = saved(tmp_path, as_nrrd(mask)), saved(tmp_path, as_meta(mask))
    calibrate([sides], alpha=0.5).save(tmp_path / "c.json")
    for side, flags in zip(sides, ([], ["--format", "slicer"]), strict=True):
        cli("apply", tmp_path / "c.json", side, "-o", tmp_path / side.suffix[1:], *flags)
    for written in ("nrrd/a.nrrd", "mha/a.seg.nrrd"):
        assert np.array_equal(by_itk(tmp_path / written)[0][0], VOXELS > 0)
