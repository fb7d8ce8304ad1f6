"""Calibrating batch by batch, in any validation loop."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torch.nn import Module

from monai_consema.calibration.calibrate import Fitted, score_row
from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.duplicates import DISTINCTIVE_SIZE
from monai_consema.calibration.scores import CaseScores
from monai_consema.conformal.guarantee import ALL_FOLDS
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.folds import is_of_another_fold
from monai_consema.dataset.loading.header_checks import read_headers
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.dataset.manifest_rows import make_row
from monai_consema.dataset.sources.monai_samples import SampleRows
from monai_consema.errors import (
    CaseError,
    ConsemaError,
    SettingsError,
    UnmatchedError,
    message_of,
    warn,
)
from monai_consema.handlers.batch_samples import Sample, samples_of
from monai_consema.handlers.rank_scores import RankScores, fit_across_ranks
from monai_consema.handlers.rank_sync import RankExchange
from monai_consema.handlers.weights import weights_sha256
from monai_consema.messages import Message, extended, with_source
from monai_consema.options.declarations import DEFAULTS, Options, in_help_order
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_option, parse_options, warn_of_no_effect
from monai_consema.options.settings import settings_from, warn_if_scan_is_unused
from monai_consema.transforms.tensor_growing import (
    channel_first,
    check_scan_sources,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack

PathLike = str | os.PathLike[str]


@described(options=in_help_order(Options))
class ConformalMarginCalibrator:
    """Calibrate in a validation loop, one batch at a time.

    It does what ``calibrate`` does, on cases that the model was neither trained
    nor tuned on, and keeps scores, not masks. The predictions must be as they
    will be when they are grown: discrete, and on the grid of their files.

    Under ``torchrun``, call ``calibrate`` on every rank. All get the result,
    and a case that a ``DistributedSampler`` repeats counts once.

    Example:
        >>> import torch
        >>> from monai_consema import ConformalMarginCalibrator
        >>> pred = torch.tensor([[[[1, 0, 0, 0]]]])  # batch, channel, x, y
        >>> label = torch.tensor([[[[1, 1, 1, 0]]]])
        >>> calibrator = ConformalMarginCalibrator(alpha=0.1, tau=0.99)
        >>> for _ in range(9):
        ...     calibrator.accumulate(pred, label)
        >>> calibrator.calibrate().margins
        {'1': 2}
        >>> calibrator.reset()

    Args:
        truth: ... The loop then need load no labels.
        network: the model, to record a hash of its weights for ``ConformalWeightsHandler``, and to
            warn if they change.
        image_key: for the family guided, the key of each case's scan: a tensor on the prediction's
            grid, or its file's path, or a list of paths. It must be the same kind of scan as when
            the masks are grown, since clipping or resampling it changes the sets.
        images: in place of ``image_key``, a folder or a pattern of scans, matched to each image's
            file name.
        allow_unlabelled: leave out images that have no label file in ``truth``.
    """

    def __init__(
        self,
        alpha: float = DEFAULTS["alpha"],
        tau: float = DEFAULTS["tau"],
        element: Any = DEFAULTS["element"],
        *,
        labels: Any = None,
        spacing: Any = None,
        truth: PathLike | None = None,
        network: Module | None = None,
        subject_key: Hashable | None = None,
        group_key: Hashable | None = None,
        fold_key: Hashable | None = None,
        cases: PathLike | None = None,
        members: Any = None,
        doubt: Hashable | None = None,
        image_key: Hashable | None = None,
        images: PathLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        keys = {"subject_key": subject_key, "group_key": group_key, "doubt": doubt}
        fold = parse_option("fold", options.get("fold"))
        if fold == ALL_FOLDS and network is not None:
            raise SettingsError(
                "fold 'all' needs each case from its own fold's model, but there is one network. "
                "Calibrate its fold, or save each fold's masks for the command calibrate"
            )
        fold_key = parse_option("fold_key", fold_key)
        if fold_key or (fold and "{fold}" not in str(truth).lower()):
            keys["fold_key"] = fold_key or "fold"
        self._new_rows = partial(
            SampleRows, truth=truth, members=members, cases=cases, image_key=image_key, **keys
        )
        self.reset()
        if truth == "":
            raise SettingsError(
                "give the folder of label files as truth (--conformal_truth FOLDER)"
            )
        self._settings = settings_from(
            parse_options(
                alpha=alpha, tau=tau, element=element, labels=labels, spacing=spacing, **options
            ),
            by_subject="subject" in self._rows.keys,
            has_members=bool(self._rows.members),
            has_doubts="doubt" in self._rows.keys,
        )
        self.network = network
        self._reads_truths = parse_option("truth", truth) is not None
        if self._settings.plan.options.allow_unlabelled and not self._reads_truths:
            warn_of_no_effect(["allow_unlabelled"], "unless the label files are given as truth")
        self._images = parse_option("images", images)
        check_scan_sources(image_key, self._images)
        if image_key is not None:
            warn_if_scan_is_unused(self._settings.families[0], "image_key")
        if self._images is not None and not self._settings.plan.needs_scan:
            warn_of_no_effect(["images"], "unless the family is guided, or resample is set")
            self._images = None
        #: The weights of the last calibration. Unlike the scores, they outlast ``reset``.
        self._calibrated_weights: str | None = None

    def reset(self) -> None:
        """Forget the cases so far."""
        self._scores, self._rows = RankScores(), self._new_rows()
        self._table: Manifest | None = None
        self._samples_seen = 0

    def accumulate(self, y_pred: Any, y: Any = None, *, batch: Any = None) -> None:
        """Score the cases of one batch.

        A case that cannot be scored is not passed over: ``calibrate`` raises an
        error that lists all of them.

        Args:
            y_pred: the predictions, as a batch (cases, channels, x, y[, z]) or a list of
                channel-first cases. Each is a label map or one-hot; or probabilities, with
                ``threshold``.
            y: their ground truths, in either form. Leave it out if they are read from ``truth``.
            batch: the data loader's dict, or its decollated list, if an option such as
                ``subject_key`` names one of its keys.
        """
        if (y is None) != self._reads_truths:
            raise SettingsError("give the ground truths either as y, or as the folder truth")
        for name, masks in [("y_pred", y_pred), ("y", y)]:
            is_dicts = isinstance(masks, list) and any(isinstance(item, Mapping) for item in masks)
            if is_dicts or isinstance(masks, Mapping):
                raise SettingsError(f"{name} must be masks, not dicts: pass the values of one key")
        advice = ""
        if _may_be_one_case(y_pred):
            advice = ". If y_pred is one case and no batch, pass [y_pred], [y]"
        self._score(samples_of(y_pred, y, [batch]), advice=advice)

    def calibrate(self) -> Calibration:
        """Return the calibration of all cases since the last ``reset``.

        Raises:
            ConsemaError: for a bad case, or too few cases.
        """
        exchange = RankExchange()
        try:
            self._start()
            _check_one_pass(self._scores.measurements)
        except BaseException as error:
            # Or the other ranks would wait for this one.
            exchange.post("scored", error)
            raise
        return self._fit(exchange).calibration

    def _start(self, network: Module | None = None) -> Manifest:
        """Return the table of label files, with the plan that their headers give.

        The first call since ``reset`` reads those headers, and notes the weights. ``network`` is
        watched for changes, if the user has named none.
        """
        if self._table is None:
            self._watched = network
            self._scans = None if self._images is None else ImageFolder(self._images)
            self._scores.weights = self._weights_now()
            entries = self._rows.truths.entries if self._rows.truths else []
            truths = [
                make_row(entry.name, None, entry.source, file_names=entry.file_names)
                for entry in entries
            ]
            self._table = read_headers(Manifest(truths), self._settings.plan)
        return self._table

    def _weights_now(self) -> str | None:
        """Return the hash of the user's network, or else of the watched one, or None."""
        if self.network is not None:
            return weights_sha256(self.network)
        # Nobody asked for this hash, so weights that have none, such as lazy ones, stop nothing.
        with suppress(RuntimeError, ValueError):
            return None if self._watched is None else weights_sha256(self._watched)
        return None

    def _score(
        self,
        samples: Iterable[Sample],
        *,
        indices: Sequence[int] = (),
        reversing: Collection[str] = (),
        advice: str = "",
    ) -> None:
        """Score samples, and note those that cannot be.

        ``indices`` are the sampler's, for the whole epoch. ``reversing`` names the image readers
        that reverse a file's axes. ``advice`` is added to the error of each.
        """
        scores = self._scores
        settings = replace(self._settings, plan=self._start().plan)
        for sample in samples:
            seen = self._samples_seen
            index = indices[seen] if seen < len(indices) else None
            name = sample.file or f"sample {seen if index is None else index}"
            try:
                row = self._row(sample, name, reversing)
                if row.id.source is None and index is not None:
                    # Without a file name, the sampler's index tells its padding from new cases.
                    row = replace(row, id=replace(row.id, source=name))
                if self._reads_truths:
                    scores.matches[os.path.abspath(name)] = row.truth
                if is_of_another_fold(row.id, settings.plan):
                    scores.other_folds.append(row.id)
                else:
                    scores.measurements.append(score_row(settings, row))
            except UnmatchedError as error:
                if settings.plan.options.allow_unlabelled:
                    scores.unlabelled.add(name)
                else:
                    scores.problems.append(
                        extended(
                            message_of(error), ". If only some are labelled, set allow_unlabelled"
                        )
                    )
            except ConsemaError as error:
                scores.problems.append(extended(with_source(message_of(error), name), advice))
            self._samples_seen += 1

    def _row(self, sample: Sample, name: str, reversing: Collection[str]) -> ManifestRow:
        """Return the manifest row of a sample, with its masks in memory."""
        wrap = partial(channel_first, reversing=reversing)
        row = self._rows.row(
            sample.pred, sample, wrap, truth=sample.truth, file=sample.file, name=name
        )
        if self._scans is None:
            return row
        try:
            return row.with_scans(self._scans.matches(sample.file, row.id.name, row.fields))
        except UnmatchedError as error:
            # Not to be taken for a case without a truth, which may be passed over.
            raise CaseError(message_of(error)) from None

    def _fit(self, exchange: RankExchange) -> Fitted:
        """Bring the ranks' scores together, and fit the margins."""
        ranks = exchange.gather(self._scores)
        fitted = fit_across_ranks(
            ranks, self._start(), self._settings, record_weights=self.network is not None
        )
        self._warn_of_changed_weights()
        return fitted

    def _warn_of_changed_weights(self) -> None:
        """Warn if the weights have changed since the last calibration, or during this one."""
        earlier, scored = self._calibrated_weights, self._scores.weights
        self._calibrated_weights = scored
        if earlier not in (None, scored):
            warn(
                "the network's weights have changed since the last calibration. The new margin "
                "holds for the new weights alone, and not at all if these cases also pick the "
                "checkpoint or stop the training. Train first, then calibrate the chosen "
                "checkpoint once, on other cases"
            )
        elif scored not in (None, self._weights_now()):
            warn(
                "the network's weights have changed since the first of these cases was scored, "
                "and a margin holds for one model only. Calibrate in eval mode, after training"
            )


def _may_be_one_case(y_pred: Any) -> bool:
    """Return whether an array may be a single case that was passed as a batch.

    One 3D case (channels, x, y, z) has four axes, and so has a batch of 2D cases.
    """
    return hasattr(y_pred, "ndim") and y_pred.ndim <= 4 and not getattr(y_pred, "is_batch", False)


def _check_one_pass(cases: Sequence[CaseScores]) -> None:
    """Check for a second pass over the same cases, in which the predictions have changed.

    Only the first pass would count, or without file names, every case would count twice. A repeated
    file is an error. Repeated ground truths without file names give a warning.
    """
    first: dict[tuple[str | None, int], CaseScores] = {}
    repeated = set()
    for case in cases:
        earlier = first.setdefault((case.id.source, case.truth_checksum), case)
        # The empty slices of one file have equal truths too, and are no repeats.
        if earlier.fingerprint == case.fingerprint or not case.truth_checksum:
            continue
        if case.id.source is not None:
            raise SettingsError(
                Message(
                    case.id.name,
                    "was accumulated twice, with different predictions. Call reset() "
                    "before each pass over the cases",
                )
            )
        size = sum(label.truth_size for label in case.labels.values())
        if case.id.subject is None and size >= DISTINCTIVE_SIZE:
            repeated.add(case.truth_checksum)
    if len(repeated) > 1:
        warn(
            f"{len(repeated)} ground truths were accumulated more than once. If those are the same "
            "cases, the guarantee is void: call reset() before each pass over the cases"
        )
