"""Making one HTML file of a template and its figures, within a limit of size."""

from __future__ import annotations

import base64
import hashlib
import io
import warnings
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import escape
from matplotlib.figure import Figure
from PIL import Image

from monai_consema import __version__
from monai_consema.files.atomic import write_text
from monai_consema.report.figure_style import png_of

#: Beyond this many labels, only those that do worst get figures.
MOST_SECTIONS = 12
#: Of a whole page, of all its figures, and of each long table. The viewer gets the rest.
PAGE_BYTES, FIGURE_BYTES, TABLE_BYTES = 10_000_000, 4_000_000, 1_000_000
# The script, and the controls of as many viewers as a page can have.
_VIEWER_BYTES = 50_000


def page_text(template: str, **values: Any) -> str:
    """Render one of this package's Jinja templates with ``values``."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("monai_consema.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    # The page's policy lets this script run, and no other.
    script = files("monai_consema.report").joinpath("viewer.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment.globals |= {"version": __version__, "script": script, "script_hash": digest}
    return environment.get_template(template).render(**values)


def write_page(template: str, path: Path, **values: Any) -> None:
    write_text(path, page_text(template, **values))


def room_for_views(template: str, **values: Any) -> int:
    """Return how many bytes a page has left for the viewer's cases, given all its other values."""
    return PAGE_BYTES - _VIEWER_BYTES - _bytes_of(page_text(template, **values))


def _bytes_of(text: str) -> int:
    return len(text.encode(errors="backslashreplace"))


def rows_that_fit(rows: Sequence[Mapping[str, Any]]) -> int:
    """Return how many of the first rows fit into the bytes that a table may take."""
    room = TABLE_BYTES
    for count, row in enumerate(rows):
        # With its tags.
        room -= sum(_bytes_of(escape(value)) + 16 for value in row.values())
        if room < 0:
            return count
    return len(rows)


def embedded(figure: Figure, most_bytes: float = FIGURE_BYTES) -> str:
    """Return a figure as a data URL: a PNG if that fits, and else a JPEG shrunk until it does."""
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        png = png_of(figure, dpi=130)
    url = _data_url("png", png)
    scale = 1.0
    while len(url) > most_bytes:
        picture, buffer = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
        picture.thumbnail((scale * picture.width, scale * picture.height))
        picture.save(buffer, "JPEG", quality=75, subsampling=0, optimize=True)
        url = _data_url("jpeg", buffer.getvalue())
        scale *= 0.85
    return url


def _data_url(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
