"""The table of cases where a side is a pattern. Nothing is guessed from a name."""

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
    sides: Sequence[str | os.PathLike[str]], labels: Collection[str] = ()
) -> Manifest:
    """``sides``: the predictions and, if there are any, the truths. One may be a folder."""
    patterns = {side: Pattern(text) for side, text in enumerate(sides) if is_pattern(text)}
    known = {item for pattern in patterns.values() for item in pattern.certain_values}
    indexes = {side: PatternIndex(pattern, known=known) for side, pattern in patterns.items()}
    table, entries = Manifest([]), []
    for side, text in enumerate(sides):
        found = indexes.get(side) or list_masks(Path(text))
        if isinstance(found, PatternIndex):
            entries.append(found.entries)
        else:
            split = any("structure" in pattern.fields for pattern in patterns.values())
            entries.append(Layout(found, labels).entries(by_structure=split))
        table.inputs += found.files
        table.notes += found.notes
    if len(sides) == 1:
        table.rows = [_row(entry) for entry in entries[0]]
    else:
        pairs = _on_fields(*indexes.values()) if len(indexes) == 2 else _on_names(indexes, entries)
        table.rows = _paired_rows(pairs, entries, sides)
    with error_context(next(iter(patterns.values()))):
        refuse_near_twins(table.rows)
    for name in table.cases[0].fields if table.cases and not table.cases[0].id.subject else ():
        if name != "group" and 1 < len({row.fields[name] for row in table.cases}) < len(
            table.cases
        ):
            table.notes.append(
                f"Several cases share a {{{name}}}, and count as independent. If that is the "
                "patient, call it {subject}."
            )
    return table


def _row(pred: MaskEntry | None, truth: MaskEntry | None = None, **more: Any) -> ManifestRow:
    sides = [side for side in (pred, truth) if side]
    fields = {name: value for side in (*sides, sides[0]) for name, value in side.fields.items()}
    return make_row(
        "_".join(fields.values()) or sides[0].name,
        pred and pred.source,
        truth and truth.source,
        subject=fields.get("subject"),
        group=fields.get("group"),
        fold=fields.get("fold"),
        fields=fields,
        file_names="ignore",
        **more,
    )


def _on_fields(preds: PatternIndex, truths: PatternIndex) -> list[tuple[MaskEntry, MaskEntry]]:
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
    ((side, index),), pairs = indexes.items(), []
    for entry in entries[1 - side]:
        with suppress(UnmatchedError):
            found = index.match(entry.path, entry.name)
            pairs.append((entry, found) if side else (found, entry))
    return pairs


def _paired_rows(
    pairs: Sequence[tuple[MaskEntry, MaskEntry]],
    entries: Sequence[Sequence[MaskEntry]],
    sides: Sequence[Any],
) -> list[ManifestRow]:
    """One mask may serve several cases, as with several raters, if they are of one subject."""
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
    lacking = f"is unmatched: no prediction in {sides[0]}"
    return [
        *(_row(*pair) for pair in pairs),
        *(_row(pred, unlabelled=True) for pred in preds if not os.path.isfile(sides[1])),
        *(
            _row(None, y, problem=Message(y.source, lacking))
            for y in truths
            if not os.path.isfile(sides[0])
        ),
    ]
