"""Pairing the cases of two folders by name, never by order."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from monai_consema.errors import some, warn
from monai_consema.io.cases.table import CaseRow, CaseTable
from monai_consema.io.finding.identity import identify
from monai_consema.io.finding.layouts import Found, Layout
from monai_consema.io.finding.path_words import CaseKey, Key, visits_in
from monai_consema.masks.labels import folded

_Group = tuple[list[Found], list[Found]]


def _case(pred: Found, truth: Found | None = None) -> CaseRow:
    other = truth and truth.source
    return CaseRow(identify(pred.name, pred.source, other), pred.source, other)


def listing(files: Sequence[Found]) -> str:
    return some(file.source for file in files)


def _case_list(*layouts: Layout) -> CaseTable:
    result = CaseTable(inputs=[file for layout in layouts for file in layout.files])
    for layout in layouts:
        for reason, paths in layout.sifted.passed_over.items():
            result.passed_over.setdefault(reason, []).extend(paths)
    return result


def list_predictions(root: Path) -> CaseTable:
    layout = Layout(root)
    by_name = defaultdict(list)
    for file in layout.cases():
        by_name[folded(file.name)].append(file)
    result = _case_list(layout)
    for same in by_name.values():
        if len(same) == 1:
            result.cases.append(_case(same[0]))
        else:
            result.problems.append(f"{same[0].name}: is ambiguous: {listing(same)}")
    return result


def pair_folders(pred_root: Path, truth_root: Path) -> CaseTable:
    layouts = Layout(pred_root), Layout(truth_root)
    split = any(layout.is_split for layout in layouts)
    preds, truths = (layout.cases(by_structure=split) for layout in layouts)
    result = _case_list(*layouts)
    if pred_root.samefile(truth_root):
        warn(f"{pred_root} is given as both prediction and truth, so every score is 0")
    if pred_root.is_file() and truth_root.is_file():
        result.cases.append(_case(preds[0], truths[0]))
        return result

    pairs: list[tuple[Found, Found]] = []
    left: _Group = [], []
    # Folders on one side only (site/case against case) say nothing about the pairing.
    flat = any(all(len(file.place.key) == 1 for file in side) for side in (preds, truths))
    depth = slice(-1 if flat else 0, None)
    for mine, theirs in _grouped(preds, truths, lambda place: place.key[depth]):
        literals = [sorted(file.literal for file in side) for side in (mine, theirs)]
        if len(mine) == len(theirs) == 1:
            pairs.append((mine[0], theirs[0]))
        elif literals[0] == literals[1] and len({file.parts for file in mine}) == len(mine):
            partner = {file.literal: file for file in theirs}
            pairs += [(file, partner[file.literal]) for file in mine]
        elif mine and theirs:
            result.problems.append(f"{mine[0].name}: is ambiguous: {listing([*mine, *theirs])}")
        else:
            left[0].extend(mine)
            left[1].extend(theirs)
    rough = _rough_pairs(preds, truths, set(left[0]), set(left[1]), depth)
    paired = {file for pair in rough for file in pair}
    unlabelled, unpredicted = ([file for file in side if file not in paired] for side in left)

    if truth_root.is_dir():
        result.unlabelled = [file.path for file in unlabelled]
    if pred_root.is_dir():
        result.problems += [
            f"{f.source}: is unmatched: no prediction in {pred_root}" for f in unpredicted
        ]
    for pred, truth in (*pairs, *rough):
        if rest := _other_parts(truth, unpredicted):
            result.problems.append(f"{pred.name}: its truth may go on in {listing(rest)}")
        else:
            result.cases.append(_case(pred, truth))
    if not (result.cases or result.problems or result.unlabelled):
        single, folder = (pred_root, truth_root) if pred_root.is_file() else (truth_root, pred_root)
        result.problems.append(f"{single}: is unmatched: no file of its name in {folder}")
    return result


def _grouped(
    preds: Sequence[Found], truths: Sequence[Found], by: Callable[[CaseKey], Key]
) -> Iterable[_Group]:
    groups: dict[Key, _Group] = defaultdict(lambda: ([], []))
    for side, files in enumerate((preds, truths)):
        for file in files:
            groups[by(file.place)][side].append(file)
    return groups.values()


def _rough_pairs(
    preds: Sequence[Found],
    truths: Sequence[Found],
    free_preds: set[Found],
    free_truths: set[Found],
    depth: slice,
) -> list[tuple[Found, Found]]:
    """Where one side leaves details out of its names, and only one file can be meant."""
    pairs = []
    for mine, theirs in _grouped(preds, truths, lambda place: place.rough[depth]):
        possible = [(p, y) for p in mine for y in theirs if p.place.agrees_with(y.place)]
        uses = Counter(id(file) for pair in possible for file in pair)
        pairs += [
            (pred, truth)
            for pred, truth in possible
            if uses[id(pred)] == uses[id(truth)] == 1
            and pred in free_preds
            and truth in free_truths
        ]
    return pairs


def _other_parts(truth: Found, unpredicted: Sequence[Found]) -> list[Found]:
    """Left-over truths that are named like this one with something added, other than a visit."""
    own = truth.place.key[-1]
    return [
        file
        for file in unpredicted
        if file.path.parent == truth.path.parent
        and re.match(rf"{re.escape(own)}[_\-. ]", file.place.key[-1])
        and not visits_in(file.place.key[-1][len(own) :]).keys() - {"lesion"}
    ]
