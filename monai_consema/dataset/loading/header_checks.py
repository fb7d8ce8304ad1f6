"""A first look at the names and headers of all cases, before any is scored."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai_consema.data.file_structures import FileStructures, names_of
from monai_consema.data.label_matching import UnknownValuesError, match_labels, match_new_cases
from monai_consema.data.labels import Label, name_key
from monai_consema.data.multipart_segmentations import names_to_tell_apart, with_full_names
from monai_consema.data.raw_image import Part, RawImage
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.dataset.loading.case_loader import (
    needs_grid,
    open_mask,
    open_prediction,
    scan_to_resample_onto,
)
from monai_consema.dataset.loading.name_checks import check_names_agree
from monai_consema.dataset.loading.value_suggestions import value_advice
from monai_consema.dataset.manifest import (
    CaseId,
    Manifest,
    ManifestRow,
    StructureFiles,
    paths_of,
    report_problems,
)
from monai_consema.dataset.manifest_rows import file_on_both_sides
from monai_consema.dataset.names.path_words import structure_of
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from monai_consema.errors import CaseError, SettingsError, collecting_warnings, warn
from monai_consema.formats.nnunet import with_declared_values
from monai_consema.messages import Message
from monai_consema.text import abbreviate


def read_and_check_headers(manifest: Manifest, plan: ReadPlan) -> Manifest:
    """Return the manifest with its headers read, or stop if some masks are not soundly paired."""
    return check_pairing(manifest, read_headers(manifest, plan))


def check_pairing(manifest: Manifest, with_headers: Manifest) -> Manifest:
    """Check that every mask is paired and that each pair's names agree, unless options waive it.

    ``with_headers`` is what ``read_headers`` made of the manifest. The error lists its problems
    too, so that all are seen at once. Return it, with the rows that are to be scored.
    """
    plan = with_headers.plan
    _check_sides_are_distinct(manifest, plan)
    with collecting_warnings():
        paired = manifest.updated(lambda row: check_names_agree(row, plan))
    lacking = [] if plan.options.allow_unlabelled else manifest.unlabelled
    rows = with_headers.rows
    if lacking:
        rows = [_unlabelled_as_problem(row) for row in rows]
    problems = [row.problem for row in rows if row.problem]
    may_skip = plan.options.skip_bad_cases and manifest.cases
    if (paired.problems or lacking) and not may_skip:
        if manifest.cases and len(problems) == len(lacking):
            raise CaseError(
                f"{len(lacking)} of {len(rows)} predictions have no truth "
                f"({abbreviate((Path(row.origin).name for row in lacking), 3)}). If only some "
                "cases are labelled, pass --allow-unlabelled to use those"
            )
        # A row that has both masks and a problem lacks only a member or an image.
        incomplete = [row for row in manifest.rows if row.problem and row.pred and row.truth]
        pair_count = len(paired.cases) + len(incomplete)
        advice = pattern_advice(manifest.folders) if 2 * pair_count < len(rows) else ""
        if pair_count == 0:
            raise CaseError.listing(problems, f"No names match. {advice}")
        report_problems(problems, skip=False, advice=advice if manifest.folders else "")
    to_score = []
    for paired_row, row in zip(paired.rows, rows, strict=True):
        if row.problem and not paired_row.unlabelled:
            # A file that cannot be opened fails again in scoring, and is listed with the others.
            to_score.append(paired_row)
        else:
            to_score.append(row)

    return replace(with_headers, rows=to_score)


def _check_sides_are_distinct(manifest: Manifest, plan: ReadPlan) -> None:
    """Warn of files that are paired with themselves, unless each side takes other structures.

    If most are, and patterns would pair them with others, that is an error which offers those.
    """
    if plan.labels and all(_differs_in_truth(label, plan) for label in plan.labels):
        return
    shared = [file for row in manifest.cases if (file := file_on_both_sides(row))]
    if not shared:
        return
    finding = (
        f"in {len(shared)} of {len(manifest.cases)} cases, one file is given as both prediction "
        f"and truth, directly or through a link: {abbreviate(shared, 2)}. Each scores 0, whatever "
        "the model does"
    )
    is_the_rule = 2 * len(shared) > len(manifest.cases)
    if is_the_rule and (advice := pattern_advice(manifest.folders, otherwise="")):
        raise CaseError(f"{finding}. {advice}")
    warn(f"{finding}. Pair it with the mask that a person drew")


def _differs_in_truth(label: Label, plan: ReadPlan) -> bool:
    """Return whether a label shares no value or name with what it is in the ground truths."""
    truth_label = plan.in_truth(label)
    keys, truth_keys = (
        {*each.values, *map(name_key, each.segments)} for each in (label, truth_label)
    )
    return keys.isdisjoint(truth_keys)


def _unlabelled_as_problem(row: ManifestRow) -> ManifestRow:
    """Return the row with a problem if it lacks its ground truth."""
    problem = Message(row.origin, "is unmatched: it has no truth")
    return replace(row, problem=problem, unlabelled=False) if row.unlabelled else row


def read_headers(manifest: Manifest, plan: ReadPlan) -> Manifest:
    """Return the manifest with its headers, and a plan in which each label is one structure.

    Files may give a structure different values, so the labels are matched by the names in all
    headers. A row whose header cannot be read gets that as its problem.
    """
    headers: dict[CaseId, list[RawImage | None]] = {}
    # Members count among the predictions. A mask in memory has no header.
    pred_headers: list[tuple[RawImage | None, ManifestRow]] = []
    truth_headers: list[tuple[RawImage | None, ManifestRow]] = []

    def read_row(row: ManifestRow) -> ManifestRow:
        """Read one row's headers, and add them to the lists above."""
        # Reading the case in full will warn of the same things.
        with collecting_warnings():
            check_names_agree(row, plan)
            row, pred, truth = _open_headers(row, plan)
            members = [open_mask(mask, "", voxels=False) for mask in row.members if paths_of(mask)]
        headers[row.id] = [image.without_voxels() if image else None for image in (pred, truth)]
        pred_headers.extend((_only_names(image), row) for image in (pred, *members))
        truth_headers.append((_only_names(truth), row))
        return row

    updated = manifest.updated(read_row)
    if manifest.cases and not updated.cases:
        # With no header to match the labels by, their error would hide the cause.
        return replace(updated, plan=plan)
    if plan.instances:
        _check_nothing_is_ignored(manifest, plan)
        # IDs have no names to match.
        return replace(updated, plan=plan, headers=headers)

    wanted = plan.structures or names_to_tell_apart(
        [header for header, _ in pred_headers if header],
        [header for header, _ in truth_headers if header],
    )
    preds = [_named(header, row, wanted) for header, row in pred_headers]
    truths = [_named(header, row, wanted) for header, row in truth_headers]
    first_files = []
    for row in manifest.cases:
        first_files += paths_of(row.truth)[:1]
        # What a model's dataset.json declares says nothing of ground truths with their own numbers.
        if not plan.truth_labels:
            first_files += paths_of(row.pred)[:1]
    plan, notes = with_declared_values(plan, first_files)
    titles = manifest.titles
    if plan.calibrated:
        plan = match_new_cases(plan, preds, truths)
    else:
        try:
            plan, titles = match_labels(plan, preds, truths)
        except UnknownValuesError as error:
            advice = "" if plan.truth_labels else value_advice(updated.cases, error.labels, plan)
            raise SettingsError(f"{error}{advice}") from None
    if not (titles or plan.options.by_value) and (sole := _sole_structure(manifest)):
        titles = {None: (sole,)}
    return replace(
        updated, plan=plan, titles=titles, headers=headers, notes=[*manifest.notes, *notes]
    )


def _check_nothing_is_ignored(manifest: Manifest, plan: ReadPlan) -> None:
    """Refuse instance maps whose dataset.json declares a value for unlabelled voxels."""
    declared, _ = with_declared_values(
        plan, [p for row in manifest.cases for p in paths_of(row.truth)]
    )
    if declared.ignore:
        raise SettingsError(
            f"the ground truths' dataset.json marks the value {abbreviate(declared.ignore)} as not "
            "labelled, so it is unknown which instances match. Use fully labelled instance maps, "
            "apart from that file"
        )


def _only_names(image: RawImage | None) -> RawImage | None:
    """Return an image without its voxels, whose parts keep only their names.

    A part's reader holds on to its file's whole header.
    """
    if image is None:
        return None
    bare = image.without_voxels()
    parts = (Part(part.names, bare.without_voxels, part.full_name) for part in image.parts)
    return replace(bare, parts=tuple(parts))


def _named(header: RawImage | None, row: ManifestRow, wanted: Collection[str]) -> FileStructures:
    """Return the structures that a header names, in full where ``wanted`` has the full name."""
    if header is None:
        return FileStructures(row.id.name, None)
    return FileStructures(header.name, names_of(with_full_names(header, wanted)))


def _open_headers(
    row: ManifestRow, plan: ReadPlan
) -> tuple[ManifestRow, RawImage | None, RawImage | None]:
    """Return the row, and the headers of its prediction and ground truth where they are files.

    A lone file that is named after a structure of the other mask becomes that structure:
    case_7_liver.nii does, beside a ground truth with the segments liver and spleen.
    """
    pred = truth = None
    if needs_grid(row.pred):
        pred = open_prediction(row, ReadPlan(ReadOptions(resample=plan.resample)))
    elif paths_of(row.pred):
        pred = open_mask(row.pred, "", voxels=False)
    if paths_of(row.truth):
        truth_grid = scan_to_resample_onto(row) if plan.resample else pred
        truth = open_mask(row.truth, "", voxels=False, grid=truth_grid)
    if pred and truth and row.file_names != "ignore":
        if files := _as_structure_of(truth, row.pred, pred):
            row, pred = replace(row, pred=files), open_mask(files, "")
        if files := _as_structure_of(pred, row.truth, truth):
            row, truth = replace(row, truth=files), open_mask(files, "")
    return row, pred, truth


def _as_structure_of(other: RawImage, mask: Any, header: RawImage) -> StructureFiles | None:
    """Return a mask as one structure, if only its file's name has one, and ``other`` has it too."""
    if names_of(header) or header.parts:
        return None
    name = structure_of(Path(mask))
    if name and name_key(name) in map(name_key, names_of(other) or ()):
        return StructureFiles(((name, Path(mask)),))
    return None


def _sole_structure(manifest: Manifest) -> str | None:
    """Return the structure that all ground truths' files are named after, or all predictions'.

    case_1_liver.nii and case_2_liver.nii give "liver".
    """
    rows = [row for row in manifest.cases if row.file_names != "ignore"]
    for masks in ([row.truth for row in rows], [row.pred for row in rows]):
        names = set()
        for mask in masks:
            files = paths_of(mask)
            names.add(structure_of(files[0]) if len(files) == 1 else None)
        if len(names) == 1 and None not in names:
            return names.pop()
    return None
