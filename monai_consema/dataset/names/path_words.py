"""Reading a path's case, role, visit, subject and structure from the words in ``vocabulary``.

In patient7_frame01_liver_gt.nii, the subject is "patient7", the visit "frame01", the structure
"liver" and the role "gt". The case is all of that but the role.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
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

#: The parts of a path that tell its case: some folders, and then a name.
Key = tuple[str, ...]


def _without_suffixes(stem: str, *, keep_number: bool, numbered: Collection[str] = ()) -> str:
    """Strip role words and nnU-Net's _0000 from the end: "case_7_0000_seg" gives "case_7".

    With ``keep_number``, a _0000 stays where it is the case's own number. ``numbered`` is from
    ``numbered_stems``.
    """
    modality_is_gone = False
    while True:
        shorter = _ROLE_SUFFIX.sub("", stem)
        bare = _FIRST_MODALITY.sub("", shorter)
        # In "case_0000" the zeros number the case; in "case_7_0000" they number the modality.
        zeros_number_the_case = modality_is_gone or bare in numbered or not re.search(r"\d", bare)
        if bare != shorter and not (keep_number and zeros_number_the_case):
            shorter, modality_is_gone = bare, True
        if shorter == stem:
            return stem
        stem = shorter


def numbered_stems(paths: Iterable[PurePath]) -> set[str]:
    """Return the stems that some name continues with four digits other than _0000.

    site1_0001.nii gives "site1". Beside it, the zeros of site1_0000.nii are a case's number too.
    """
    matches = (re.match(r"(.*)_(?!0000)\d{4}(?!\d)", path.name) for path in paths)
    return {match[1] for match in matches if match}


def case_parts(
    relative: PurePath, *, by_folder: bool = False, numbered: Collection[str] = ()
) -> Key:
    """Return the folders and the name that tell this case from the others.

    The file's name is left out if it only repeats its folder or gives a role, and with
    ``by_folder``.

    Example:
        >>> case_parts(PurePath("site_a/case_7_seg.nii.gz"))
        ('site_a', 'case_7')
        >>> case_parts(PurePath("case_7/segmentation.nii.gz"))
        ('case_7',)
    """
    *folders, name = (unicodedata.normalize("NFC", part) for part in relative.parts)
    stem = _without_suffixes(stem_of(name), keep_number=True, numbered=numbered)
    if folders:
        repeats_folder = re.fullmatch(rf"{re.escape(folders[-1])}([_.\-]\D.*)?", stem)
        same_case = _key(stem) == _key(folders[-1])
        if by_folder or repeats_folder or same_case or _ONLY_A_ROLE.fullmatch(stem):
            return tuple(folders)
    return (*folders, stem)


def _key(part: str) -> str:
    """Return a folder's name or a stem in lower case, without role words: "GT_Case7" is "case7"."""
    # LiTS wants predictions named test-segmentation-N.
    bare = _without_suffixes(re.sub(r"^test-(?=segmentation|volume)", "", part), keep_number=False)
    return casefolded(_ROLE_PREFIX.sub("", bare))


def case_key(parts: Sequence[str]) -> tuple[str, ...]:
    """Return a key that is equal for the files of one case, whatever their role.

    Example:
        >>> case_key(["Case_7_seg"]) == case_key(["pred_case_7_0000"]) == ("case_7",)
        True
    """
    return tuple(map(_key, parts))


def case_name_of(file_name: str, numbered: Collection[str] = ()) -> str:
    """Return the case's name from one path alone: "case_7/mask.nii" gives "case_7"."""
    path = PurePath(file_name)
    return case_parts(PurePath(path.parent.name, path.name), numbered=numbered)[-1]


def without_roles(stem: str) -> str:
    """Strip the role words from both ends of a stem: "pred_liver_mask" gives "liver"."""
    return _ROLE_PREFIX.sub("", _without_suffixes(stem, keep_number=True))


def is_only_a_role(stem: str) -> bool:
    """Return whether a stem says only what its file is, as "segmentation" and "ct" do."""
    return bool(_ONLY_A_ROLE.fullmatch(_without_suffixes(stem, keep_number=True)))


def words_in(text: str) -> list[str]:
    """Split text into words in lower case: "Case_7-ED" gives ["case", "7", "ed"]."""
    return re.findall(r"[^\W_]+", casefolded(text))


def role_of(relative: PurePath) -> tuple[str | None, str]:
    """Return whether a path names a "mask", a "scan" or neither (None), and the word that says so.

    Example:
        >>> role_of(PurePath("case_7_seg.nii")), role_of(PurePath("imagesTr/case_7.nii"))
        (('mask', 'seg'), ('scan', 'imagesTr'))
    """
    stem = stem_of(relative.name)
    words = words_in(stem) or [""]
    outer_words = [words[-1], words[0].rstrip("0123456789")]
    if words[0] == "test":  # as in LiTS's test-volume-7
        outer_words += words[1:2]
    for word in outer_words:
        if re.fullmatch(MASK_ROLES, word):
            return "mask", word
    for folder in reversed(relative.parent.parts):
        if MASK_FOLDERS.fullmatch(folder) and folder != "derivatives":
            return "mask", folder
        if SCAN_FOLDERS.fullmatch(folder):
            return "scan", folder
    if re.search(r"\d.*_000\d$", stem):
        return "scan", "_000N"
    for word in outer_words:
        if re.fullmatch(IMAGE_ROLES, word):
            return "scan", word
    if re.fullmatch(MODALITIES, words[-1]):
        return "scan", words[-1]
    return None, ""


def visits_in(text: str) -> dict[str, str]:
    """Return the visits that a name states, by their kind.

    Example:
        >>> visits_in("patient7_frame01_ED")
        {'frame': '1', '': 'ed'}
    """
    visits = {}
    for pattern in VISITS:
        for match in pattern.finditer(text):
            visits[match[1].lower()] = match[2].lower().lstrip("0")
    return visits


def subject_of(path: PurePath) -> str | None:
    """Return the subject, if the path names it as BIDS does, or names one of its visits.

    Example:
        >>> subject_of(PurePath("patient7_frame01.nii")), subject_of(PurePath("case_7.nii"))
        ('patient7', None)
    """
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
    """Return whether text names a structure and no case: "rib_left_4" does, and "liver_4" not."""
    plain = _NUMBERED_PARTS.sub("rib", text)
    return not re.search(r"\d", plain) and not ANATOMY.isdisjoint(words_in(plain))


def split_structure(stem: str) -> tuple[str, str | None]:
    """Split a stem into the part that tells the case, and the structure that it names, if any.

    Example:
        >>> split_structure("case_7_left_kidney"), split_structure("liver_gt")
        (('case_7', 'left_kidney'), ('', 'liver'))
    """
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
    """Return the structure that a file is named after: "anna/anna_liver.nii" gives "liver"."""
    stem, folder = stem_of(path.name), path.parent.name
    if folder and re.match(rf"{re.escape(folder)}[_.\-]\D", stem) and not _BIDS_SUBJECT.match(stem):
        stem = stem[len(folder) + 1 :]
    return split_structure(stem)[1]


def structure_key(name: str) -> frozenset[str]:
    """Return a key that is equal for two names of one structure.

    Both "left_tumor" and "tumour_left" give {"left", "lesion"}.
    """
    words = [word for word in words_in(name) if word in ANATOMY | SIDES or re.search(r"\d", word)]
    if not words:
        words = [name_key(name)]
    synonyms = {"oesophagus": "esophagus", **dict.fromkeys(LESIONS, "lesion")}
    return frozenset(synonyms.get(word, word.removesuffix("s")) for word in words)


def are_unlike(structures: Sequence[str]) -> bool:
    """Return whether the first name and the last each have a word that the other lacks.

    "liver_a" and "liver_b" are unlike. "liver" and "liver_b" are not.
    """
    first = set(words_in(name_key(structures[0])))
    last = set(words_in(name_key(structures[-1])))
    return bool(first - last and last - first)


def conflict_between(pred: PurePath, truth: PurePath) -> str | None:
    """Return what the names of a prediction and a ground truth disagree on, or None.

    Example:
        >>> conflict_between(PurePath("case_7_liver.nii"), PurePath("case_7_spleen.nii"))
        'structures'
    """
    pred_visits = visits_in(f"{pred.parent.name} {stem_of(pred.name)}")
    truth_visits = visits_in(f"{truth.parent.name} {stem_of(truth.name)}")
    if not _agree(pred_visits, truth_visits):
        return "frames or visits"
    pred_subject, truth_subject = _BIDS_SUBJECT.search(pred.name), _BIDS_SUBJECT.search(truth.name)
    if (
        pred_subject
        and truth_subject
        and casefolded(pred_subject[0]) != casefolded(truth_subject[0])
    ):
        return "subjects"
    pred_structure, truth_structure = structure_of(pred), structure_of(truth)
    if pred_structure and truth_structure:
        keys = structure_key(pred_structure), structure_key(truth_structure)
        shorter, longer = sorted(keys, key=len)
        # "kidney" may stand for "left_kidney", but not for "kidney_tumor".
        if not shorter <= longer or ("lesion" in shorter) != ("lesion" in longer):
            return "structures"
    return None


def _agree(first: Mapping[str, str], second: Mapping[str, str]) -> bool:
    """Return whether two mappings have equal values under every key that both have."""
    return all(first[kind] == second[kind] for kind in first.keys() & second.keys())


@dataclass(frozen=True)
class PairingKey:
    """Which case a file belongs to, in a strict form and in a loose one."""

    #: Equal for the files of one case, whatever their role.
    exact: Key = ()
    #: What is left without the structure and the details, which a case's other file may leave out.
    rough: Key = ()
    #: Visits and BIDS entities, each as its kind and its value: ("ses", "1").
    details: frozenset[tuple[str, str]] = frozenset()

    def details_of(self, kinds: Collection[str]) -> frozenset[tuple[str, str]]:
        """Return the details of these kinds."""
        return frozenset((kind, value) for kind, value in self.details if kind in kinds)

    def agrees_with(self, other: PairingKey) -> bool:
        """Return whether every detail that both keys state is the same in both."""
        return _agree(dict(self.details), dict(other.details))


def pairing_key(relative: PurePath, *, by_folder: bool = False) -> PairingKey:
    """Return the key by which a file is paired with the other files of its case.

    ``by_folder`` says that the file's own name tells nothing of the case.

    Example:
        >>> key = pairing_key(PurePath("labelsTr/case_7_liver_gt.nii.gz"))
        >>> key.exact, key.rough
        (('case_7_liver',), ('7',))
    """
    folders = [part for part in relative.parent.parts if not _is_generic(part)]
    stem = unicodedata.normalize("NFC", stem_of(relative.name))
    if _BIDS_SUBJECT.match(stem):
        return _bids_key(folders, stem)
    parts = case_parts(PurePath(*folders, relative.name), by_folder=by_folder)
    exact = rough = case_key(parts)
    visits: dict[str, str] = {}
    named_by_its_folder = bool(folders) and len(parts) == len(folders)
    if named_by_its_folder:
        if _key(stem) != exact[-1]:
            visits = visits_in(stem)
        # As in patient7/patient7_frame01, where the folder holds several cases.
        if visits and casefolded(stem).startswith(exact[-1]):
            exact = (*exact[:-1], _key(stem))
    else:
        case, structure = split_structure(stem)
        if case and structure:
            rough = (*exact[:-1], _key(case))
    # KiTS has case_00210, and wants prediction_00210 for it.
    rough = (*rough[:-1], re.sub(r"^case[_\- ]?(?=\d)", "", rough[-1]))
    return PairingKey(exact, rough, frozenset(visits.items()))


def _is_generic(folder: str) -> bool:
    """Return whether a folder sorts files by kind, as labelsTr does, and so names no case."""
    return any(kind.fullmatch(folder) for kind in (MASK_FOLDERS, SCAN_FOLDERS, OTHER_FOLDERS))


def _bids_key(folders: Sequence[str], stem: str) -> PairingKey:
    """Return the key of a BIDS name, whose entities may come in any order.

    "sub-01_ses-2_T1w_seg" has the rough key "sub-01", and the details ses = 2 and suffix = t1w.
    """
    subject = casefolded(_BIDS_SUBJECT.findall(stem)[0])
    words = _key(stem)[len(subject) :].split("_")
    words += [casefolded(folder) for folder in folders if folder.startswith("ses-")]
    entities = dict(word.split("-", 1) for word in words if re.fullmatch(r"[a-z]+-.+", word))
    suffix = [word for word in words if word and "-" not in word and not is_anatomy(word)]
    if suffix:
        entities["suffix"] = "_".join(suffix)
    sites = [folder for folder in folders if not folder.startswith(("sub-", "ses-"))]
    sorted_entities = [f"{kind}-{value}" for kind, value in sorted(entities.items())]
    structures = [word for word in words if is_anatomy(word)]
    name = "_".join([subject, *sorted_entities, *structures])
    # These say who drew a mask, and of what, rather than on which scan.
    for kind in ("label", "desc", "seg"):
        entities.pop(kind, None)
    return PairingKey((*case_key(sites), name), (subject,), frozenset(entities.items()))
