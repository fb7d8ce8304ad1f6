"""Compressed streams whose zeros are passed over, against Python's own zlib."""

import gzip
import io
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monai_consema.formats.compressed_writing import deflate
from monai_consema.formats.gzip_zlib import Gzip, Zlib
from monai_consema.formats.voxel_streams import Stream, read_voxels

MEGABYTE = 1 << 20
PIECES = st.binary(max_size=9) | st.sampled_from([0, 5, MEGABYTE - 5, MEGABYTE, 3 * MEGABYTE + 1])
NOISE = np.random.default_rng(0).integers(256, size=300, dtype=np.uint8)


@settings(max_examples=30)
@given(st.lists(PIECES, max_size=5), st.sampled_from([Gzip, Zlib]))
def test_one_member_holds_all_pieces(pieces, container):
    # Alike on both sides of a blank, so that a reference across it would be tempting.
    pieces = [NOISE, *pieces, NOISE]
    deflate(file := io.BytesIO(), pieces, container())
    inflater = zlib.decompressobj(31 if container is Gzip else 15)
    assert inflater.decompress(file.getvalue()) == b"".join(map(bytes, pieces))
    assert (inflater.eof, inflater.unused_data) == (True, b"")


def with_all_fields(data, level):
    header = b"\x1f\x8b\x08\x1e" + bytes(6) + b"\x03\0a\0c" + b"name\0" + b"comment\0"
    check = zlib.crc32(header).to_bytes(4, "little")[:2]
    whole = header + check + gzip.compress(data, level)[10:]
    assert zlib.decompress(whole, 31) == data
    return whole


@given(
    st.lists(st.binary(max_size=20) | st.sampled_from([7, 8, 9, 70_000]).map(bytes), min_size=1),
    st.sampled_from([gzip.compress, with_all_fields, zlib.compress]),
    st.sampled_from([0, 1, 9]),
    st.sampled_from([b"", b"\0\0\0", b"\n"]),
    st.sampled_from([1000, 4099, MEGABYTE]),
)
def test_members_are_read_in_turn_and_blanks_are_known(members, compress, level, padding, size):
    members = members[:1] if compress is zlib.compress or padding == b"\n" else members[:4]
    stored = b"".join(compress(member, level) + padding for member in members)
    stream, expected = Stream(io.BytesIO(stored), compressed=True), b"".join(members)
    for start in range(0, len(expected), size):
        assert stream.read(size) == expected[start : start + size]
        assert stream.was_blank == (not any(expected[start : start + size]))
    assert stream.finish() == 0


@pytest.mark.parametrize("compress", [gzip.compress, zlib.compress])
def test_zeros_count_in_the_checksum(compress):
    more, fewer = (compress(b"a" + bytes(count) + b"b") for count in (MEGABYTE + 1, MEGABYTE))
    # For gzip, the stated length stays right.
    at = -8 if compress is gzip.compress else -4
    stream = Stream(io.BytesIO(fewer[:at] + more[at:][:4] + fewer[at:][4:]), compressed=True)
    with pytest.raises(ValueError, match="checksum"):
        stream.skip_to(2 * MEGABYTE)


@given(
    st.sampled_from([(5, 3), (701, 433), (3, 90, 50, 41), (130, 91, 57), (300_000, 2)]),
    st.sampled_from(["u1", ">i2", "<f4"]),
    st.integers(0, 10**6),
)
def test_voxels_keep_their_values_and_lie_in_their_box(shape, dtype, seed):
    rng, voxels = np.random.default_rng(seed), np.zeros(shape, dtype)
    places = tuple(rng.integers(shape, size=(seed % 5, len(shape))).T)
    voxels[places] = (
        rng.choice([1, 200, 300, -2, 0.5], seed % 5)
        .astype("f4")
        .astype(np.result_type(dtype, "i2"))
    )
    data, box = read_voxels(
        Stream(io.BytesIO(voxels.tobytes("F")), compressed=False), shape, voxels.dtype
    )
    assert np.array_equal(data, voxels)
    assert np.count_nonzero(voxels[box]) == np.count_nonzero(voxels)
    assert seed % 5 or not voxels[box].size
