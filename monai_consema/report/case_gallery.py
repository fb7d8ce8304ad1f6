"""Making the views of the cases that a page has picked, within the room that it has left."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.manifest import ManifestRow, Scan
from monai_consema.errors import warn
from monai_consema.parallel import Executor
from monai_consema.report.case_drawing import Scene, draw_scene, parts_in
from monai_consema.report.case_loading import DrawnCase
from monai_consema.report.figure_style import NotebookFigure
from monai_consema.report.html_rendering import embedded
from monai_consema.report.viewer_data import view_of

_STILL_BYTES = 50_000
# Around each view: its name twice, and its tags.
_MARKUP_BYTES = 400


@dataclass(frozen=True)
class Pick:
    """One label of one case that a page has chosen to show."""

    row: ManifestRow
    scan: Scan | None
    entry: LabelMargin
    #: Its name in the viewer's list, and the heading there that it stands under.
    title: str
    heading: str
    score: float | None = None
    #: It is shown for a lesion that was missed outright.
    missed: bool = False
    in_review: bool = False


class View(NamedTuple):
    """A pick as a page embeds it, with the JSON for the viewer's script in ``data``."""

    title: str
    heading: str
    data: str
    #: For a reader without scripts: a picture, and the name and colour of each part in it.
    still: str | None = None
    legend: Sequence[tuple[str, str]] = ()


def views_of(
    calibration: Calibration,
    plan: ReadPlan,
    picks: Sequence[Pick],
    room: float,
    executor: Executor,
    *,
    stills: bool = False,
) -> dict[int, View]:
    """Return the picks' views by the index of their pick, in ``room`` bytes altogether.

    Each case is read once, whatever its number of labels. One that cannot be read is left out,
    with a warning.
    """
    by_case = defaultdict(list)
    for index, pick in enumerate(picks):
        by_case[pick.row.id].append((index, pick))
        # An escaped character takes up to six bytes.
        overhead = _MARKUP_BYTES + 18 * len(pick.title)
        if stills:
            overhead += _STILL_BYTES
        room -= overhead
    bytes_per_view = room / max(len(picks), 1)
    task = partial(_views_of_case, calibration, plan, bytes_per_view, stills)
    rows = [_first_pick(case_picks).row for case_picks in by_case.values()]
    views_by_case, problems = executor.run("Drawing", task, rows, items=list(by_case.values()))
    for problem in problems:
        warn(f"left out of the report's viewer: {problem}")
    return dict(sorted(chain.from_iterable(views_by_case)))


def _first_pick(indexed_picks: Sequence[tuple[int, Pick]]) -> Pick:
    _, pick = indexed_picks[0]
    return pick


def _views_of_case(
    calibration: Calibration,
    plan: ReadPlan,
    most_bytes: float,
    stills: bool,
    picks: Sequence[tuple[int, Pick]],
) -> list[tuple[int, View]]:
    """Read one case, and return the view of each of its picks with that pick's index."""
    first = _first_pick(picks)
    drawn = DrawnCase.load(calibration, plan, first.row, first.scan)
    views = []
    for index, pick in picks:
        scenes = _scenes(drawn, pick)
        data = view_of(drawn, pick.entry, scenes, pick.score, most_bytes)
        view = View(pick.title, pick.heading, data)
        views.append((index, _with_still(view, scenes) if stills else view))
    return views


def _scenes(drawn: DrawnCase, pick: Pick) -> list[Scene]:
    """Return a scene for each of the pick's sets, outer or inner, or its one scene in review."""
    if pick.in_review:
        return [drawn.scene_in_review(pick.entry)]
    sides = drawn.calibration.terms.loss.sides
    return [drawn.scene(pick.entry, side, missed=pick.missed) for side in sides]


def _with_still(view: View, scenes: Sequence[Scene]) -> View:
    """Return the view with a fixed picture of its scenes, and that picture's legend."""
    figure = NotebookFigure(figsize=(2, 2.2 * len(scenes)))
    for axes, scene in zip(figure.subplots(len(scenes), squeeze=False).flat, scenes, strict=True):
        axes.set_title(draw_scene(axes, scene), fontsize=9)
    legend = [part for scene in scenes for part in parts_in(scene)]
    return view._replace(still=embedded(figure, _STILL_BYTES), legend=legend)
