"""Streams with reused blanks, against Python's own zlib."""

import io
import zlib

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from monai_consema.io.formats.deflating import deflate

MEGABYTE = 1 << 20
PIECES = st.binary(max_size=9) | st.sampled_from([0, 5, MEGABYTE - 5, MEGABYTE, 3 * MEGABYTE + 1])


@settings(max_examples=30)
@given(st.lists(PIECES, max_size=5), st.sampled_from(["gzip", "zlib"]))
def test_one_member_holds_all_pieces(pieces, container):
    # Alike on both sides of a blank, so that a reference across it would be tempting.
    noise = np.random.default_rng(0).integers(256, size=300, dtype=np.uint8)
    pieces = [noise, *pieces, noise]
    deflate(file := io.BytesIO(), pieces, container)
    inflater = zlib.decompressobj(31 if container == "gzip" else 15)
    assert inflater.decompress(file.getvalue()) == b"".join(map(bytes, pieces))
    assert (inflater.eof, inflater.unused_data) == (True, b"")
