"""Making one HTML file of a template and its figures."""

from __future__ import annotations

import base64
import warnings
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from monai_consema import __version__
from monai_consema.io.writing.atomic import write_text
from monai_consema.report.canvas import png_of

#: Beyond this many labels, only those that do worst get figures.
MOST_SECTIONS = 12


def write_page(template: str, path: Path, **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("monai_consema.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    write_text(path, environment.get_template(template).render(version=__version__, **values))


def embedded(figure: Figure) -> str:
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return "data:image/png;base64," + base64.b64encode(png_of(figure, dpi=130)).decode()
