"""A first look at the names and headers of all cases, before any is scored."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from monai_consema.data.label_matching import NamedSide, check_spellings, match_labels, names_of
from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import Part, RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.segment_parts import names_to_tell_apart, with_full_names
from monai_consema.dataset.loading.case_loader import needs_grid, open_mask, open_prediction
from monai_consema.dataset.loading.name_checks import check_names_agree
from monai_consema.dataset.manifest import (
    CaseId,
    Manifest,
    ManifestRow,
    StructureFiles,
    paths_of,
    report_problems,
)
from monai_consema.dataset.names.path_words import structure_of
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from monai_consema.errors import CaseError, collecting_warnings
from monai_consema.formats.nnunet import with_declared_values
from monai_consema.messages import Message
from monai_consema.text import abbreviate


def read_and_check_headers(table: Manifest, plan: ReadPlan) -> Manifest:
    """Surveyed. Stops, with all that names and headers show, unless the pairing is whole."""
    return check_pairing(table, read_headers(table, plan))


def check_pairing(table: Manifest, surveyed: Manifest) -> Manifest:
    plan = surveyed.plan
    with collecting_warnings():
        paired = table.updated(lambda row: check_names_agree(row, plan))
    lacking = [] if plan.options.allow_unlabelled else table.unlabelled
    rows = [*map(_without_truth, surveyed.rows)] if lacking else surveyed.rows
    problems = [row.problem for row in rows if row.problem]
    if (paired.problems or lacking) and not (plan.options.skip_bad_cases and table.cases):
        if table.cases and len(problems) == len(lacking):
            raise CaseError(
                f"{len(lacking)} of {len(rows)} predictions have no truth "
                f"({abbreviate((Path(row.origin).name for row in lacking), 3)}). If only some "
                "cases are labelled, pass --allow-unlabelled to use those"
            )
        # A row that has both sides and a problem lacks only a member or an image.
        whole = [row for row in table.rows if row.problem and row.pred and row.truth]
        few = 2 * (len(paired.cases) + len(whole)) < len(rows)
        advice = pattern_advice(table.folders) if few else ""
        if not (paired.cases or whole):
            raise CaseError.listing(problems, f"No names match. {advice}")
        report_problems(problems, skip=False, advice=advice if table.folders else "")
    # A file that cannot be opened fails again when it is scored, and is listed with the others.
    both = zip(paired.rows, rows, strict=True)
    return replace(surveyed, rows=[a if b.problem and not a.unlabelled else b for a, b in both])


def _without_truth(row: ManifestRow) -> ManifestRow:
    problem = Message(row.origin, "is unmatched: it has no truth")
    return replace(row, problem=problem, unlabelled=False) if row.unlabelled else row


def read_headers(table: Manifest, plan: ReadPlan) -> Manifest:
    """With its headers, and with a reading under which a label is one structure in every file."""
    headers: dict[CaseId, list[RawImage | None]] = {}
    predicted: list[tuple[RawImage | None, ManifestRow]] = []
    drawn: list[tuple[RawImage | None, ManifestRow]] = []

    def looked_at(row: ManifestRow) -> ManifestRow:
        # Reading the case in full will warn of the same things.
        with collecting_warnings():
            check_names_agree(row, plan)
            row, sides = _with_headers(row)
            members = [open_mask(side, "", voxels=False) for side in row.members if paths_of(side)]
        headers[row.id] = [side and side.without_voxels() for side in sides]
        predicted.extend((_only_names(side), row) for side in (sides[0], *members))
        drawn.append((_only_names(sides[1]), row))
        return row

    surveyed, titles = table.updated(looked_at), table.titles
    stored = ([side for side, _ in own if side] for own in (predicted, drawn))
    wanted = plan.structures or names_to_tell_apart(*stored)
    preds, truths = ([_named(side, row, wanted) for side, row in own] for own in (predicted, drawn))
    masks = [path for row in table.cases for s in (row.truth, row.pred) for path in paths_of(s)[:1]]
    plan, notes = with_declared_values(plan, masks)
    if not plan.calibrated:
        plan, titles = match_labels(plan, preds, truths)
    elif not plan.options.by_value:
        check_spellings(plan, preds, truths)
    if not (titles or plan.options.by_value) and (sole := _sole_structure(table)):
        titles = {None: (sole,)}
    return replace(
        surveyed, plan=plan, titles=titles, headers=headers, notes=[*table.notes, *notes]
    )


def _only_names(side: RawImage | None) -> RawImage | None:
    """A part's reader holds on to its file's whole header."""
    if side is None:
        return None
    bare = side.without_voxels()
    parts = (Part(part.names, bare.without_voxels, part.full_name) for part in side.parts)
    return replace(bare, parts=tuple(parts))


def _named(side: RawImage | None, row: ManifestRow, wanted: Collection[str]) -> NamedSide:
    if side is None:
        return NamedSide(row.id.name, None)
    return NamedSide(side.name, names_of(with_full_names(side, wanted)))


def _with_headers(row: ManifestRow) -> tuple[ManifestRow, list[RawImage | None]]:
    """A lone file that is named after a structure of the other side becomes that structure."""
    sources, pred = [row.pred, row.truth], None
    if needs_grid(row.pred):
        pred = open_prediction(row, ReadPlan())
    elif paths_of(row.pred):
        pred = open_mask(row.pred, "", voxels=False)
    truth = open_mask(row.truth, "", voxels=False, grid=pred) if paths_of(row.truth) else None
    sides = [pred, truth]
    for own, other in ((0, 1), (1, 0)) if row.file_names != "ignore" else ():
        mine, theirs = sides[own], sides[other]
        if mine and theirs and not names_of(mine) and not mine.parts:
            name = structure_of(Path(sources[own]))
            if name and name_key(name) in map(name_key, names_of(theirs) or ()):
                sources[own] = StructureFiles(((name, Path(sources[own])),))
                sides[own] = open_mask(sources[own], "")
    return replace(row, pred=sources[0], truth=sources[1]), sides


def _sole_structure(table: Manifest) -> str | None:
    """The structure that every truth's file is named after, or every prediction's."""
    rows = [row for row in table.cases if row.file_names != "ignore"]
    for side in ([row.truth for row in rows], [row.pred for row in rows]):
        names = {structure_of(own[0]) if len(own) == 1 else None for own in map(paths_of, side)}
        if len(names) == 1 and None not in names:
            return names.pop()
    return None
