"""Finding the masks in a folder, and pairing them by name, never by order."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from monai_consema.conformal.case import CaseId
from monai_consema.errors import CaseError, warn
from monai_consema.io.finding.names import case_key, case_name_of, case_parts
from monai_consema.io.formats import ENDINGS, ending_of, stem_of
from monai_consema.io.pairing import CaseFiles, CaseList
from monai_consema.masks.labels import folded

Key = tuple[str, ...]


@dataclass(frozen=True)
class Found:
    path: Path
    name: str
    key: Key
    #: The path inside the folder, without its ending.
    literal: str
    #: What ``key`` is made from; two files with the same parts are surely of one case.
    parts: Key = ()


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise CaseError(f"{folder}: cannot be listed: {error.strerror}") from None
    above |= {folder.resolve()}
    for entry in entries:
        if entry.name.startswith(".") or entry.name == "__MACOSX":
            continue
        if entry.is_dir():
            if entry.resolve() not in above:
                yield from _walk(entry, above)
        elif ending_of(entry.name):
            yield entry


def find_masks(root: Path) -> list[Found]:
    if root.is_file():
        key = case_key([case_name_of(os.path.abspath(root))])
        return [Found(root, case_name_of(root.name), key, stem_of(root.name))]
    if not root.is_dir():
        raise CaseError(f"{root}: does not exist")
    paths = [path.relative_to(root) for path in _walk(root)]
    if not paths:
        raise CaseError(f"{root}: holds no mask files ({', '.join(ENDINGS)})")
    _refuse_split_cases(root, paths)
    one_base_name = len(paths) > 1 and len({stem_of(path.name) for path in paths}) == 1
    found = []
    for path in paths:
        parts = case_parts(path, by_folder=one_base_name)
        literal = "_".join((*path.parent.parts, stem_of(path.name)))
        found.append(Found(root / path, "_".join(parts), case_key(parts), literal, parts))
    uses = Counter(folded(file.name) for file in found)
    return [replace(f, name=f.literal) if uses[folded(f.name)] > 1 else f for f in found]


def _refuse_split_cases(root: Path, paths: Sequence[Path]) -> None:
    """Taking each organ's file for a case would give one margin that holds for no organ."""
    sizes = Counter(path.parent for path in paths)
    shared = Counter(
        path.name for path in paths if sizes[path.parent] > 1 and path.parent != Path()
    )
    repeated = sorted(name for name, count in shared.items() if count > 1)
    if len(repeated) > 1:
        raise CaseError(
            f"{root}: is ambiguous: its folders each hold several files of the same names "
            f"({', '.join(repeated[:3])}), as if one case were split into structures or slices. "
            "Use one label map per case (TotalSegmentator: --ml), or list the files with --cases"
        )


def _case(pred: Found, truth: Found | None = None) -> CaseFiles:
    return CaseFiles(CaseId(pred.name, os.path.abspath(pred.path)), pred.path, truth and truth.path)


def _listed(files: Sequence[Found]) -> str:
    return ", ".join(str(file.path) for file in files)


def list_predictions(root: Path) -> CaseList:
    files = find_masks(root)
    result = CaseList(inputs=[file.path for file in files])
    by_name = defaultdict(list)
    for file in files:
        by_name[folded(file.name)].append(file)
    for same in by_name.values():
        if len(same) == 1:
            result.cases.append(_case(same[0]))
        else:
            result.problems.append(f"{same[0].name}: is ambiguous: {_listed(same)}")
    return result


def pair_folders(pred_root: Path, truth_root: Path) -> CaseList:
    preds, truths = find_masks(pred_root), find_masks(truth_root)
    result = CaseList(inputs=[file.path for file in (*preds, *truths)])
    if pred_root.samefile(truth_root):
        warn(f"{pred_root} is given as both prediction and truth, so every score is 0")
    if pred_root.is_file() and truth_root.is_file():
        result.cases.append(_case(preds[0], truths[0]))
        return result

    # Folders on one side only (site/case against case) say nothing about the pairing.
    one_is_flat = any(all(len(file.key) == 1 for file in side) for side in (preds, truths))
    groups: dict[Key, tuple[list[Found], list[Found]]] = defaultdict(lambda: ([], []))
    for side, files in enumerate((preds, truths)):
        for file in files:
            groups[file.key[-1:] if one_is_flat else file.key][side].append(file)
    for mine, theirs in groups.values():
        literals = [sorted(file.literal for file in side) for side in (mine, theirs)]
        if len(mine) == len(theirs) == 1:
            result.cases.append(_case(mine[0], theirs[0]))
        elif literals[0] == literals[1] and len({file.parts for file in mine}) == len(mine):
            partner = {file.literal: file for file in theirs}
            result.cases += [_case(file, partner[file.literal]) for file in mine]
        elif mine and theirs:
            result.problems.append(f"{mine[0].name}: is ambiguous: {_listed([*mine, *theirs])}")
        elif mine and truth_root.is_dir():
            result.problems += [f"{f.path}: is unmatched: no truth in {truth_root}" for f in mine]
        elif theirs and pred_root.is_dir():
            result.problems += [
                f"{file.path}: is unmatched: no prediction in {pred_root}" for file in theirs
            ]
    if not result.cases and not result.problems:
        single, folder = (pred_root, truth_root) if pred_root.is_file() else (truth_root, pred_root)
        result.problems.append(f"{single}: is unmatched: no file of its name in {folder}")
    return result


class FolderIndex:
    """Looks up the file in a folder that belongs to the same case as a file elsewhere."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.files = find_masks(root)
        self._by_last: dict[str, list[Found]] = defaultdict(list)
        for file in self.files:
            self._by_last[file.key[-1]].append(file)

    def match(self, other: str | Path, *, name: str | None = None) -> Found:
        """By the file's own name, then its folder's, then the case's ``name``."""
        path = Path(os.path.abspath(other))
        relative = Path(*path.parts[1:])
        own, folder = case_key(case_parts(relative)), case_key(relative.parent.parts)
        for key in (
            case_key((*relative.parent.parts, stem_of(path.name))),
            own,
            folder,
            case_key([name] if name else []),
        ):
            named = self._by_last.get(key[-1], []) if key else []
            same_place = [file for file in named if key[-len(file.key) :] == file.key]
            if len(candidates := same_place or named) == 1:
                return candidates[0]
            if candidates:
                raise CaseError(f"{other}: is ambiguous: it matches {_listed(candidates)}")
        raise CaseError(f"{other}: is unmatched: no file of its name in {self.root}")
