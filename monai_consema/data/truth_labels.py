"""The option ``truth_labels``: what each label is in ground truths that have their own numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from monai_consema.data.labels import Label, name_key, parse_labels, union_text
from monai_consema.errors import SettingsError, error_context
from monai_consema.text import abbreviate, printable

#: How messages name the option.
TRUTH_LABELS = "--truth-labels (truth_labels=)"


def parse_truth_labels(spec: Any, labels: Sequence[Label] | None) -> tuple[Label, ...]:
    """Return what each label is in the ground truths, from ``{"liver": 6}`` or ``["liver=6"]``.

    Each result has the name of one of ``labels``, if those are given.
    """
    if spec is None:
        return ()
    with error_context(TRUTH_LABELS):
        _check_each_names_a_label(spec)
        parsed = parse_labels(spec) or ()
        if labels is None:
            return parsed
        # Two spellings may turn out to name one label, which parsing again refuses.
        return parse_labels([_named_as_in(labels, truth_label) for truth_label in parsed]) or ()


def _check_each_names_a_label(spec: Any) -> None:
    """Refuse bare values, since only their order would say which label each is for."""
    if isinstance(spec, Mapping):
        return
    for item in spec if isinstance(spec, list | tuple) else [spec]:
        if not (isinstance(item, Label) or (isinstance(item, str) and "=" in item)):
            raise SettingsError(
                f"{item!r} does not say which label it is. Write the label, and then its values or "
                "names in the ground truths, as in liver=6 or 1=6"
            )


def _named_as_in(labels: Sequence[Label], truth_label: Label) -> Label:
    """Return a ground truth's label under the exact name of the label that it is for."""
    by_name = [label for label in labels if label.name == truth_label.name]
    key = name_key(truth_label.name)
    by_spelling = [label for label in labels if key in map(name_key, (label.name, label.title))]
    matching = by_name or by_spelling
    if len(matching) != 1:
        raise SettingsError(
            f"{truth_label.name} is not the name of one of the labels, which are "
            f"{abbreviate((label.name for label in labels), 20)}"
        )
    return replace(truth_label, name=matching[0].name)


def labels_named_by(truth_labels: Sequence[Label]) -> tuple[Label, ...] | None:
    """Return the labels for ``truth_labels`` without ``labels``: "1=6" is for the label 1."""
    if not truth_labels:
        return None
    return parse_labels([truth_label.name for truth_label in truth_labels])


def check_unlisted_labels(labels: Sequence[Label], truth_labels: Sequence[Label]) -> None:
    """Refuse a label that is left to keep its value, where another has that in the ground truths.

    With liver=1 and spleen=2 in the predictions, and liver=2 in the ground truths, the spleen
    cannot be 2 there too.
    """
    by_name = {label.name: label for label in labels}
    listed = {truth_label.name for truth_label in truth_labels}
    for truth_label in truth_labels:
        taken = set(truth_label.values) - set(by_name[truth_label.name].values)
        for label in labels:
            shared = taken & set(label.values)
            if shared and label.name not in listed:
                raise SettingsError(
                    f"{TRUTH_LABELS} gives the value {min(shared)} to the label "
                    f"{truth_label.name}, but the label {label.name} would have it too. Add what "
                    f"that one is in the ground truths: {label.name}=VALUE"
                )


def truth_labels_text(labels: Sequence[Label], truth_labels: Sequence[Label]) -> str:
    """Return a sentence that says what the labels are in the ground truths."""
    parts = []
    for truth_label in truth_labels:
        terms = union_text(truth_label.values or truth_label.segments)
        if truth_label.values and truth_label.segments:
            terms += f" ({union_text(truth_label.segments)})"
        parts.append(printable(f"label {truth_label.name} is {terms}"))
    text = f"In the ground truths, {'; '.join(parts)}."
    if len(truth_labels) < len(labels):
        text += " Any other label is the same on both sides."
    return text
