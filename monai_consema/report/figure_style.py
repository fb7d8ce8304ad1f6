"""The paper's colours, and a figure that needs no pyplot."""

from __future__ import annotations

import io
from typing import Any

from matplotlib.figure import Figure

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.errors import SettingsError

FOUND, PREDICTED, MARGIN = "#785ef0", "#1e88e5", "#8fc3f2"
RECOVERED, MISSED, NEUTRAL = "#fe6100", "#d81b60", "#8a8f98"


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook, whatever Matplotlib's backend is."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, layout="constrained", **kwargs)

    def _repr_png_(self) -> bytes:
        return png_of(self, dpi=80)


def png_of(figure: Figure, dpi: int) -> bytes:
    """Render a figure as a PNG, without Matplotlib's version in its metadata."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def entry_of(calibration: Calibration, label: Any, group: str | None) -> LabelMargin:
    """Return the calibration's entry for a label and group; by default, for the first label."""
    for entry in calibration.for_group(group).entries:
        if label is None or entry.label.name == str(label):
            return entry
    raise SettingsError(f"there is no label {label!r}: choose from {', '.join(calibration.labels)}")
