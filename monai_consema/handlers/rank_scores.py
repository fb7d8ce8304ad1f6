"""The scores that each process of a distributed run has collected, and joining them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from monai_consema.calibration.calibrate import Fitted, fit
from monai_consema.calibration.scores import CaseScores
from monai_consema.dataset.manifest import CaseId, Manifest
from monai_consema.errors import BundleError, SettingsError, warn
from monai_consema.options.settings import Settings


@dataclass
class RankScores:
    """What one rank saw in one pass over its cases."""

    measurements: list[CaseScores] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    #: The label file of each image.
    matches: dict[str, Any] = field(default_factory=dict)
    #: The hash of the network's weights, if there is a network.
    weights: str | None = None
    unlabelled: set[str] = field(default_factory=set)
    other_folds: list[CaseId] = field(default_factory=list)


def fit_across_ranks(
    ranks: Sequence[RankScores], table: Manifest, settings: Settings, *, record_weights: bool
) -> Fitted:
    """Calibrate on the cases of all ranks, as one process would have."""
    _check_one_image_for_each_truth(ranks)
    weights = _shared_weights(ranks) if record_weights else None
    cases = _without_padding([rank.measurements for rank in ranks])
    _warn_of_shared_cases(cases)
    return fit(
        replace(table, other_folds=[case for rank in ranks for case in rank.other_folds]),
        [case for rank_cases in cases for case in rank_cases],
        sorted({problem for rank in ranks for problem in rank.problems}),
        settings,
        weights_sha256=weights,
        unlabelled_cases=len({name for rank in ranks for name in rank.unlabelled}),
    )


def _shared_weights(ranks: Sequence[RankScores]) -> str | None:
    """Return the hash of the weights that all ranks ran, or None if none had a network."""
    hashes = {rank.weights for rank in ranks} - {None}
    if len(hashes) > 1:
        raise BundleError("the ranks ran networks with different weights")
    return next(iter(hashes), None)


def _check_one_image_for_each_truth(ranks: Sequence[RankScores]) -> None:
    """Check that no label file was matched to several images, on one rank or across them."""
    images = defaultdict(set)
    for rank in ranks:
        for image, label_file in rank.matches.items():
            images[label_file].add(image)
    for label_file, matched in images.items():
        if len(matched) > 1:
            raise SettingsError(
                f"{label_file} is ambiguous: it matches {', '.join(sorted(matched))}"
            )


def _without_padding(ranks: Sequence[list[CaseScores]]) -> list[list[CaseScores]]:
    """Drop the repeats that a ``DistributedSampler`` adds, among cases without a file name.

    It evens the ranks out by dealing its first cases again. So with 5 cases on 2 ranks, they get
    (0, 2, 4) and (1, 3, 0): a repeat is one rank's last case, and another's first.
    """
    kept = []
    for rank, cases in enumerate(ranks):
        firsts = [other[0] for other in ranks if other and other is not cases]
        is_padded = (
            rank > 0 and len(cases) > 1 and any(_is_repeat(cases[-1], first) for first in firsts)
        )
        kept.append(cases[:-1] if is_padded else cases)
    return kept


def _is_repeat(case: CaseScores, first: CaseScores) -> bool:
    """Return whether a case without a file name is ``first`` again.

    The ground truth tells, since a network on a GPU may not predict the same twice. Empty ground
    truths are all alike, so for those the predictions must match too.
    """
    if case.id.source is not None or case.truth_checksum != first.truth_checksum:
        return False
    return bool(case.truth_checksum) or case.fingerprint == first.fingerprint


def _warn_of_shared_cases(ranks: Sequence[list[CaseScores]]) -> None:
    """Warn if several ranks saw one ground truth, in cases that no file name tells apart."""
    ranks_with: Counter[int] = Counter()
    for cases in ranks:
        nameless = [case for case in cases if case.id.source is None]
        # An empty ground truth has the checksum 0, and says nothing of which case it is.
        ranks_with.update({case.truth_checksum for case in nameless if case.truth_checksum})
    if any(count > 1 for count in ranks_with.values()):
        warn(
            "several ranks saw the same ground truth, in samples without file names. If that is "
            "one case, it counts twice and the guarantee is void: give each rank its own cases"
        )
