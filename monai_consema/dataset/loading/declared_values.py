"""Checking a ground truth's values against those that a dataset.json declares."""

from __future__ import annotations

from monai_consema.data.case import Case, UndeclaredValues
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.segmentation import LabelMap
from monai_consema.dataset.manifest import ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import files_of
from monai_consema.formats.nnunet import dataset_json_for


def undeclared_values(row: ManifestRow, case: Case, plan: ReadPlan) -> UndeclaredValues | None:
    """Return the values of a ground truth that its dataset.json lacks, if there are any.

    Without one of its own, it is read by the prediction's, unless ``truth_labels`` gives it its own
    numbers. Values that the user has stated for the ground truths need no declaration.
    """
    truth = case.truth.source if case.truth else None
    if not isinstance(truth, LabelMap) or plan.options.by_value:
        return None
    masks = [*files_of(row.truth)]
    if not (truth.names or plan.truth_labels):
        masks += paths_of(row.pred)
    declared = next((found for mask in masks if (found := dataset_json_for(mask))), None)
    has_names_of_its_own = declared and truth.names and truth.names.keys() - declared.names.keys()
    if declared is None or has_names_of_its_own:
        return None
    known = {0, *declared.ignore}
    for values in declared.names.values():
        known.update(values)
    for label in (*plan.truth_labels, *(plan.options.labels or ())):
        known.update(plan.in_truth(label).values)
    values = tuple(value for value in truth.values if value not in known)
    return UndeclaredValues(values, str(declared.file)) if values else None
