"""The manifest of masks that patterns name. Nothing is guessed from the words in a name."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from monai_consema.dataset.discovery.layouts import Layout, MaskEntry, list_sources
from monai_consema.dataset.discovery.lookup import PatternIndex
from monai_consema.dataset.discovery.mask_files import list_masks
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.dataset.manifest_rows import make_row, refuse_near_twins
from monai_consema.dataset.names.patterns import Pattern, is_pattern
from monai_consema.errors import CaseError, SettingsError, UnmatchedError, error_context
from monai_consema.messages import Message


def manifest_of_patterns(
    roots: Sequence[str | os.PathLike[str]], labels: Collection[str] = ()
) -> Manifest:
    """Return the manifest of the predictions and, if there are any, the ground truths.

    Each root is a pattern, but one of two may be a folder or a file. ``labels`` holds the
    ``name_key`` of each structure that the user has named.
    """
    # These go by the place in ``roots``: 0 for the predictions, and 1 for the ground truths.
    patterns = {place: Pattern(root) for place, root in enumerate(roots) if is_pattern(root)}
    known = {item for pattern in patterns.values() for item in pattern.certain_values}
    indexes = {place: PatternIndex(pattern, known=known) for place, pattern in patterns.items()}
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
        pairs = _on_fields(*indexes.values()) if len(indexes) == 2 else _on_names(indexes, entries)
        manifest.rows = _paired_rows(pairs, entries, roots)
    with error_context(next(iter(patterns.values()))):
        refuse_near_twins(manifest.rows)
    manifest.notes += _notes_on_shared_fields(manifest.cases)
    return manifest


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


def _on_fields(preds: PatternIndex, truths: PatternIndex) -> list[tuple[MaskEntry, MaskEntry]]:
    """Pair the entries of two patterns that have the same values in all shared fields."""
    shared = [name for name in preds.fields if name in truths.fields]
    if not shared and len(preds.entries) + len(truths.entries) > 2:
        raise SettingsError(
            f"{preds.pattern} and {truths.pattern} share no field to pair on: give the part that "
            "names the case the same field in both, such as {subject}"
        )
    partners = truths.by_values(shared)
    return [
        (pred, truth)
        for values, same in preds.by_values(shared).items()
        for pred in same
        for truth in partners.get(values, [])
    ]


def _on_names(
    indexes: dict[int, PatternIndex], entries: Sequence[Sequence[MaskEntry]]
) -> list[tuple[MaskEntry, MaskEntry]]:
    """Pair each entry of a plain folder with the pattern's entry whose values its name holds."""
    ((place, index),), pairs = indexes.items(), []
    for entry in entries[1 - place]:
        with suppress(UnmatchedError):
            partner = index.match(entry.path, entry.name)
            pairs.append((entry, partner) if place else (partner, entry))
    return pairs


def _paired_rows(
    pairs: Sequence[tuple[MaskEntry, MaskEntry]],
    entries: Sequence[Sequence[MaskEntry]],
    roots: Sequence[Any],
) -> list[ManifestRow]:
    """Return the rows of the pairs, and then of the masks that are left over.

    One mask may serve several cases, as with several raters, if they are of one subject.
    """
    uses = Counter(entry for pair in pairs for entry in pair)
    for pair in pairs:
        fewer, more = sorted(pair, key=uses.__getitem__)
        if uses[more] > 1 and (uses[fewer] > 1 or not all("subject" in e.fields for e in pair)):
            rivals = [e for both in pairs if more in both for e in both if e is not more]
            raise CaseError(
                Message(
                    more.source,
                    f"is ambiguous: it pairs with {list_sources(rivals)}. Give both sides "
                    "patterns with the same fields; {structure} and {subject} mean what they say",
                )
            )
    preds, truths = ([entry for entry in side if entry not in uses] for side in entries)
    lacking = f"is unmatched: no prediction in {roots[0]}"
    return [
        *(_row(*pair) for pair in pairs),
        *(_row(pred, unlabelled=True) for pred in preds if not os.path.isfile(roots[1])),
        *(
            _row(None, y, problem=Message(y.source, lacking))
            for y in truths
            if not os.path.isfile(roots[0])
        ),
    ]
