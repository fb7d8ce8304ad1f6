"""What a path's known words say: its case, its role, its visit, its subject and its structure."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import PurePath

from monai_consema.data.labels import casefolded, name_key
from monai_consema.dataset.names.vocabulary import (
    ANATOMY,
    IMAGE_ROLES,
    LESIONS,
    MASK_FOLDERS,
    MASK_ROLES,
    MODALITIES,
    OTHER_FOLDERS,
    SCAN_FOLDERS,
    SIDES,
    VISITS,
)
from monai_consema.formats import stem_of

_ROLES = f"{MASK_ROLES}|{IMAGE_ROLES}"
_ROLE_SUFFIX = re.compile(rf"(?<=.)[_.\- ]({_ROLES})$", re.IGNORECASE)
_ROLE_PREFIX = re.compile(rf"^({_ROLES})([_\- ](?=.)|(?=\d))", re.IGNORECASE)
_ONLY_A_ROLE = re.compile(rf"{_ROLES}|ct|mr|mri|combined_labels|aggregated_MAJ", re.IGNORECASE)
_FIRST_MODALITY = re.compile(r"(?<=.)_0000$")
_BIDS_SUBJECT = re.compile(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+")
#: The numbers in these are anatomy, where any other number tells a case.
_NUMBERED_PARTS = re.compile(r"(rib_(left|right)_|vertebrae?_[ctls])\d+", re.IGNORECASE)

Key = tuple[str, ...]


def _without_suffixes(stem: str, *, keep_number: bool, numbered: Collection[str] = ()) -> str:
    modality_is_gone = False
    while True:
        shorter = _ROLE_SUFFIX.sub("", stem)
        bare = _FIRST_MODALITY.sub("", shorter)
        # In "case_0000" the zeros number the case; in "case_7_0000" they number the modality.
        of_case = modality_is_gone or bare in numbered or not re.search(r"\d", bare)
        if bare != shorter and not (keep_number and of_case):
            shorter, modality_is_gone = bare, True
        if shorter == stem:
            return stem
        stem = shorter


def numbered_stems(paths: Iterable[PurePath]) -> set[str]:
    """Those that go on with a number such as _0001, beside which _0000 is a case's number too."""
    found = (re.match(r"(.*)_(?!0000)\d{4}(?!\d)", path.name) for path in paths)
    return {match[1] for match in found if match}


def case_parts(
    relative: PurePath, *, by_folder: bool = False, numbered: Collection[str] = ()
) -> Key:
    """The folders and the name that tell this case from the others."""
    *folders, name = (unicodedata.normalize("NFC", part) for part in relative.parts)
    stem = _without_suffixes(stem_of(name), keep_number=True, numbered=numbered)
    if folders:
        repeats_folder = re.fullmatch(rf"{re.escape(folders[-1])}([_.\-]\D.*)?", stem)
        same_case = _key(stem) == _key(folders[-1])
        if by_folder or repeats_folder or same_case or _ONLY_A_ROLE.fullmatch(stem):
            return tuple(folders)
    return (*folders, stem)


def _key(part: str) -> str:
    # LiTS wants predictions named test-segmentation-N.
    bare = _without_suffixes(re.sub(r"^test-(?=segmentation|volume)", "", part), keep_number=False)
    return casefolded(_ROLE_PREFIX.sub("", bare))


def case_key(parts: Sequence[str]) -> tuple[str, ...]:
    """Equal for the files of one case, whatever their role."""
    return tuple(map(_key, parts))


def case_name_of(file_name: str, numbered: Collection[str] = ()) -> str:
    """The case's name, from one file's path alone."""
    path = PurePath(file_name)
    return case_parts(PurePath(path.parent.name, path.name), numbered=numbered)[-1]


def without_roles(stem: str) -> str:
    return _ROLE_PREFIX.sub("", _without_suffixes(stem, keep_number=True))


def is_only_a_role(stem: str) -> bool:
    return bool(_ONLY_A_ROLE.fullmatch(_without_suffixes(stem, keep_number=True)))


def words_in(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", casefolded(text))


def role_of(relative: PurePath) -> tuple[str | None, str]:
    """Either "mask", "scan" or None, and the word that says so."""
    stem = stem_of(relative.name)
    words = words_in(stem) or [""]
    ends = [words[-1], words[0].rstrip("0123456789"), *words[1:2] * (words[0] == "test")]
    for word in ends:
        if re.fullmatch(MASK_ROLES, word):
            return "mask", word
    for folder in reversed(relative.parent.parts):
        if MASK_FOLDERS.fullmatch(folder) and folder != "derivatives":
            return "mask", folder
        if SCAN_FOLDERS.fullmatch(folder):
            return "scan", folder
    if re.search(r"\d.*_000\d$", stem):
        return "scan", "_000N"
    scan = [w for w in ends if re.fullmatch(IMAGE_ROLES, w)] + re.findall(
        f"^(?:{MODALITIES})$", words[-1]
    )
    return ("scan", scan[0]) if scan else (None, "")


def visits_in(text: str) -> dict[str, str]:
    found = (match for pattern in VISITS for match in pattern.finditer(text))
    return {match[1].lower(): match[2].lower().lstrip("0") for match in found}


def subject_of(path: PurePath) -> str | None:
    """Where the path names one of several looks at a subject, or the subject as BIDS does."""
    parts = [stem_of(path.name), *reversed(path.parent.parts[-3:])]
    for part, above in zip(parts, [*parts[1:], ""], strict=True):
        if bids := _BIDS_SUBJECT.search(part):
            return casefolded(bids[0])
        starts = [match.start() for pattern in VISITS if (match := pattern.search(part))]
        if starts:
            subject = _key(part[: min(starts)].rstrip("-_. ") or above)
            return subject if re.search(r"\d", subject) else None
        # A folder further up speaks of the case only if the file's own name does not.
        if re.search(r"\d", part):
            return None
    return None


def is_anatomy(text: str) -> bool:
    plain = _NUMBERED_PARTS.sub("rib", text)
    return not re.search(r"\d", plain) and not ANATOMY.isdisjoint(words_in(plain))


def split_structure(stem: str) -> tuple[str, str | None]:
    """The part of a name that tells the case, and the structure that the rest of it names."""
    if _BIDS_SUBJECT.match(stem) and (label := re.search(r"_label-([^_]+)", stem)):
        return stem.replace(label[0], ""), label[1]
    bare = _without_suffixes(stem, keep_number=True)
    if is_anatomy(without_roles(bare)):
        return "", without_roles(bare)
    for cut in re.finditer(r"(?<=\d)[_.\- ]", bare):
        if is_anatomy(bare[cut.end() :]):
            return bare[: cut.start()], bare[cut.end() :]
    return stem, None


def structure_of(path: PurePath) -> str | None:
    stem, folder = stem_of(path.name), path.parent.name
    if folder and re.match(rf"{re.escape(folder)}[_.\-]\D", stem) and not _BIDS_SUBJECT.match(stem):
        stem = stem[len(folder) + 1 :]
    return split_structure(stem)[1]


def structure_key(name: str) -> frozenset[str]:
    """Equal for two names of one structure, such as left_tumor and tumour_left."""
    words = [word for word in words_in(name) if word in ANATOMY | SIDES or re.search(r"\d", word)]
    same = {"oesophagus": "esophagus", **dict.fromkeys(LESIONS, "lesion")}
    return frozenset(same.get(word, word.removesuffix("s")) for word in words or [name_key(name)])


def are_unlike(structures: Sequence[str]) -> bool:
    """Whether each of two names has a word that the other lacks."""
    first, second = (set(words_in(name_key(name))) for name in (structures[0], structures[-1]))
    return bool(first - second and second - first)


def conflict_between(pred: PurePath, truth: PurePath) -> str | None:
    """What the names of a case's two sides differ in, if they cannot be of one case."""
    mine, theirs = (visits_in(f"{path.parent.name} {stem_of(path.name)}") for path in (pred, truth))
    if any(mine[kind] != theirs[kind] for kind in mine.keys() & theirs.keys()):
        return "frames or visits"
    subjects = [_BIDS_SUBJECT.search(path.name) for path in (pred, truth)]
    if len({casefolded(found[0]) for found in subjects if found}) > 1:
        return "subjects"
    structures = [structure_key(name) for path in (pred, truth) if (name := structure_of(path))]
    if len(structures) == 2:
        small, large = sorted(structures, key=len)
        if not small <= large or ("lesion" in small) != ("lesion" in large):
            return "structures"
    return None


@dataclass(frozen=True)
class PairingKey:
    """Which case a file belongs to."""

    #: Equal for the files of one case, whatever their role.
    exact: Key = ()
    #: What is left without the details, which one side may leave out.
    rough: Key = ()
    details: frozenset[tuple[str, str]] = frozenset()

    def details_of(self, kinds: Collection[str]) -> frozenset[tuple[str, str]]:
        return frozenset(detail for detail in self.details if detail[0] in kinds)

    def agrees_with(self, other: PairingKey) -> bool:
        mine, theirs = dict(self.details), dict(other.details)
        return all(mine[kind] == theirs[kind] for kind in mine.keys() & theirs.keys())


def pairing_key(relative: PurePath, *, by_folder: bool = False) -> PairingKey:
    """``by_folder``: the file's own name tells nothing of the case."""
    folders = [part for part in relative.parent.parts if not _is_generic(part)]
    stem = unicodedata.normalize("NFC", stem_of(relative.name))
    if _BIDS_SUBJECT.match(stem):
        return _bids_key(folders, stem)
    own = case_parts(PurePath(*folders, relative.name), by_folder=by_folder)
    in_its_folder = bool(folders) and len(own) == len(folders)
    key = rough = case_key(own)
    visits = visits_in(stem) if in_its_folder and _key(stem) != key[-1] else {}
    if visits and casefolded(stem).startswith(key[-1]):
        key = (*key[:-1], _key(stem))
    elif not in_its_folder and (found := split_structure(stem))[0] and found[1]:
        rough = (*key[:-1], _key(found[0]))
    # KiTS has case_00210, and wants prediction_00210 for it.
    rough = (*rough[:-1], re.sub(r"^case[_\- ]?(?=\d)", "", rough[-1]))
    return PairingKey(key, rough, frozenset(visits.items()))


def _is_generic(folder: str) -> bool:
    return any(kind.fullmatch(folder) for kind in (MASK_FOLDERS, SCAN_FOLDERS, OTHER_FOLDERS))


def _bids_key(folders: Sequence[str], stem: str) -> PairingKey:
    subject = casefolded(_BIDS_SUBJECT.findall(stem)[0])
    words = _key(stem)[len(subject) :].split("_")
    words += [casefolded(folder) for folder in folders if folder.startswith("ses-")]
    entities = dict(word.split("-", 1) for word in words if re.fullmatch(r"[a-z]+-.+", word))
    if suffix := [w for w in words if w and "-" not in w and not is_anatomy(w)]:
        entities["suffix"] = "_".join(suffix)
    sites = [folder for folder in folders if not folder.startswith(("sub-", "ses-"))]
    name = "_".join(
        [subject, *(f"{k}-{v}" for k, v in sorted(entities.items())), *filter(is_anatomy, words)]
    )
    # These say who drew a mask, and of what, rather than on which scan.
    details = {k: v for k, v in entities.items() if k not in ("label", "desc", "seg")}
    return PairingKey((*case_key(sites), name), (subject,), frozenset(details.items()))
