"""The manifest of masks that patterns name. Nothing is guessed from the words in a name."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from monai_consema.dataset.discovery.folder_layouts import Layout, MaskEntry, list_sources
from monai_consema.dataset.discovery.lookup import PatternIndex, values_of
from monai_consema.dataset.discovery.mask_files import (
    ValueReader,
    list_masks,
    passed_over_note,
    read_if_any_scan,
    size_of,
    values_in,
)
from monai_consema.dataset.discovery.name_matching import (
    Group,
    Pair,
    Pairing,
    groups_by,
    pair_all,
    unmatched_rows,
)
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import check_one_spelling, make_row
from monai_consema.dataset.names.patterns import Pattern, is_pattern
from monai_consema.errors import CaseError, SettingsError, UnmatchedError, error_context
from monai_consema.messages import Message


def manifest_of_patterns(
    roots: Sequence[str | os.PathLike[str]],
    labels: Collection[str] = (),
    read_values: ValueReader = values_in,
) -> Manifest:
    """Return the manifest of the predictions and, if there are any, the ground truths.

    Each root is a pattern, but one of two may be a folder or a file. ``labels`` holds the
    ``name_key`` of each structure that the user has named. ``read_values`` tells scans from masks.
    """
    # These go by the place in ``roots``: 0 for the predictions, and 1 for the ground truths.
    patterns = {place: Pattern(root) for place, root in enumerate(roots) if is_pattern(root)}
    if len(patterns) == 2:
        patterns[0].leave_to(patterns[1])
        patterns[1].leave_to(patterns[0])
    known = {item for pattern in patterns.values() for item in pattern.certain_values}
    indexes = {
        place: PatternIndex(pattern, known=known, read_values=read_values)
        for place, pattern in patterns.items()
    }
    by_structure = any("structure" in pattern.fields for pattern in patterns.values())
    manifest, entries = Manifest([]), []
    for place, root in enumerate(roots):
        listing = indexes.get(place) or list_masks(Path(root))
        if isinstance(listing, PatternIndex):
            entries.append(listing.entries)
        else:
            entries.append(Layout(listing, labels).entries(by_structure=by_structure))
        manifest.inputs += listing.files
        manifest.notes += listing.notes
    if len(roots) == 1:
        manifest.rows = [_row(entry) for entry in entries[0]]
    else:
        manifest.rows = _paired_rows(entries[0], entries[1], indexes, roots)
        for place in patterns:
            _pass_over_unmatched_scans(manifest, place, read_values)
    with error_context(next(iter(patterns.values()))):
        check_one_spelling(manifest.rows)
    manifest.notes += _notes_on_shared_fields(manifest.cases)
    return manifest


def _pass_over_unmatched_scans(manifest: Manifest, place: int, read_values: ValueReader) -> None:
    """Drop the unmatched files of one pattern that are scans, if most cases have one.

    truth/{case} cannot match p1 without matching its scan p1_0000 too. ``place`` is 0 for the
    predictions, and 1 for the ground truths.
    """
    paired, unmatched = [], {}
    for row in manifest.rows:
        files = paths_of((row.pred, row.truth)[place])
        if row.pred and row.truth:
            paired += files
        elif len(files) == 1:
            unmatched[files[0]] = row
    case_count = len(manifest.cases)
    if not paired or 2 * len(unmatched) <= case_count:
        return
    # Soft maps look like scans, but then so do the paired ones.
    if read_values(max(paired, key=size_of)) is None:
        return
    values = read_if_any_scan(Path(), list(unmatched), read_values)
    scans = [path for path in values if values[path] is None]
    if 2 * len(scans) > case_count:
        dropped = {id(unmatched[path]) for path in scans}
        manifest.rows = [row for row in manifest.rows if id(row) not in dropped]
        manifest.notes.append(passed_over_note("scans", scans))


def _notes_on_shared_fields(cases: Sequence[ManifestRow]) -> list[str]:
    """Return a note for each field whose values repeat, and so may be the patient."""
    if not cases or cases[0].id.subject:
        return []
    notes = []
    for name in cases[0].fields:
        if name != "group" and 1 < len({row.fields[name] for row in cases}) < len(cases):
            notes.append(
                f"Several cases share a {{{name}}}, and count as independent. If that is the "
                "patient, call it {subject}."
            )
    return notes


def _row(pred: MaskEntry | None, truth: MaskEntry | None = None, **more: Any) -> ManifestRow:
    """Return the row of one or two entries, named after the values of their fields."""
    entries = [entry for entry in (pred, truth) if entry]
    fields = dict(entries[0].fields)
    for name, value in entries[-1].fields.items():
        fields.setdefault(name, value)
    return make_row(
        "_".join(fields.values()) or entries[0].name,
        pred.source if pred else None,
        truth.source if truth else None,
        subject=fields.get("subject"),
        group=fields.get("group"),
        fold=fields.get("fold"),
        fields=fields,
        file_names="ignore",
        **more,
    )


def _paired_rows(
    preds: Sequence[MaskEntry],
    truths: Sequence[MaskEntry],
    indexes: Mapping[int, PatternIndex],
    roots: Sequence[str | os.PathLike[str]],
) -> list[ManifestRow]:
    """Return the rows of the pairs, and then of the unmatched masks.

    Unlike in plain folders, there is one step, and a tie that is not allowed stops the whole run.
    """
    pred_index, truth_index = indexes.get(0), indexes.get(1)
    if pred_index and truth_index:
        groups = _groups_by_fields(pred_index, truth_index)
    elif truth_index:
        groups = [Group([pred], _partners_in(truth_index, pred)) for pred in preds]
    else:
        groups = [Group(_partners_in(indexes[0], truth), [truth]) for truth in truths]
    pairing = Pairing()
    pairing.add_step(groups, on_tie=pair_all)
    _check_shared_masks(pairing.pairs)
    rows = [_row(pred, truth) for pred, truth in pairing.pairs]
    return rows + unmatched_rows(pairing.unmatched(preds), pairing.unmatched(truths), roots, _row)


def _groups_by_fields(preds: PatternIndex, truths: PatternIndex) -> list[Group]:
    """Group the entries of two patterns by their values of the fields that both have."""
    shared = [name for name in preds.fields if name in truths.fields]
    if not shared and len(preds.entries) + len(truths.entries) > 2:
        raise SettingsError(
            f"{preds.pattern} and {truths.pattern} share no field to pair on: give the part that "
            "names the case the same field in both, such as {subject}"
        )
    return groups_by(preds.entries, truths.entries, lambda entry: values_of(entry.fields, shared))


def _partners_in(index: PatternIndex, entry: MaskEntry) -> list[MaskEntry]:
    """Return the pattern's entry whose values a plain name holds, or [] if there is none."""
    try:
        return index.matches(entry.path, entry.name, {})
    except UnmatchedError:
        return []


def _check_shared_masks(pairs: Sequence[Pair]) -> None:
    """Check that a mask is in several pairs only where they are the cases of one subject.

    One prediction may serve several raters' ground truths, if both patterns have a {subject}.
    Several masks on both sides are always ambiguous.
    """
    uses = Counter(entry for pair in pairs for entry in pair)
    for pair in pairs:
        less_used, more_used = sorted(pair, key=lambda entry: uses[entry])
        both_have_subjects = all("subject" in entry.fields for entry in pair)
        if uses[more_used] == 1 or (uses[less_used] == 1 and both_have_subjects):
            continue
        rivals = [truth for pred, truth in pairs if pred is more_used]
        rivals += [pred for pred, truth in pairs if truth is more_used]
        raise CaseError(
            Message(
                more_used.source,
                f"is ambiguous: it pairs with {list_sources(rivals)}. Give both sides "
                "patterns with the same fields; {structure} and {subject} mean what they say",
            )
        )
