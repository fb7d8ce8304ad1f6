"""Noticing numbered folders of predictions that may be folds, though nothing says so."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from monai_consema.dataset.manifest import Manifest, ManifestRow, StructureFiles, paths_of
from monai_consema.dataset.names.name_structure import Template
from monai_consema.dataset.pairing.by_name import manifest_of_folders
from monai_consema.dataset.pairing.offers import quoted
from monai_consema.dataset.pairing.trial import Trial
from monai_consema.errors import CaseError, collecting_warnings, warn

_MOST_FOLDS = 20


def warn_of_numbered_folders(rows: Sequence[ManifestRow]) -> None:
    """Warn if the predictions lie in numbered folders that may each be another model's.

    Auto3DSeg's segresnet_0 to segresnet_4 get the warning, unless the ground truths lie in as many
    folders. Folders that are named like fold_1 get it in either case.
    """
    pred_counts: Counter[Path] = Counter()
    truth_folders = set()
    for row in rows:
        if paths_of(row.pred) and not isinstance(row.pred, StructureFiles):
            pred_counts[paths_of(row.pred)[0].parent] += 1
        if paths_of(row.truth):
            truth_folders.add(paths_of(row.truth)[0].parent)
    if not 2 <= len(pred_counts) <= _MOST_FOLDS or min(pred_counts.values()) < 2:
        return
    template = Template.of([folder / "mask.nii" for folder in pred_counts])
    if len(template.columns) != 1:
        return
    (column,) = template.columns
    for name in rows[0].fields:
        if {row.fields.get(name) for row in rows} == set(column):
            return  # The user has given the folders' numbers a field, and so a meaning.
    pattern = str(Path(template.pattern({column: "fold"})).parent)
    is_named_fold = re.search(r"fold.?\{fold", pattern, re.IGNORECASE)
    counts_from_zero = set(column) == {str(number) for number in range(len(pred_counts))}
    if not (is_named_fold or (counts_from_zero and len(truth_folders) != len(pred_counts))):
        return
    if truth_root := _truth_root_for(list(pred_counts), rows):
        how = f"pass {quoted([pattern])} as PRED and {quoted([truth_root])} as TRUTH"
    else:
        how = "give that number the field {fold} in a pattern, or the column fold in a table"
    warn(
        f"the predictions of {len(pred_counts)} numbered folders are pooled. If each is another "
        f"model's, the margin holds for none: {how}, and choose with --fold. If one model made "
        "them all, give that number another field in a pattern"
    )


def _truth_root_for(pred_folders: Sequence[Path], rows: Sequence[ManifestRow]) -> str | None:
    """Return the ground truths' folder, if these plain folders give the rows' pairs with it.

    Return None if they fail that trial, or would lose the subjects or groups that the rows have.
    """
    cases = Manifest(list(rows)).cases
    truths = [path for row in cases for path in paths_of(row.truth)]
    if not truths or any(row.id.subject or row.id.group for row in cases):
        return None
    truth_root = Template.of(truths).root
    try:
        with collecting_warnings():
            manifests = [manifest_of_folders([folder, truth_root]) for folder in pred_folders]
    except CaseError:
        return None
    tried = Manifest([row for manifest in manifests for row in manifest.rows if row.pred])
    if {row.id.files for row in tried.cases} != {row.id.files for row in cases}:
        return None
    files = [path for row in cases for path in paths_of(row.pred)] + truths
    return str(truth_root) if Trial(files).accepts(tried, soft=True) else None
