"""Reading a case again, to draw it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import check_new_case
from monai_consema.calibration.entries import LabelMargin
from monai_consema.conformal.losses import instance_scores
from monai_consema.data.case import Case
from monai_consema.data.instance_map import InstanceMap
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.loading.scan_loader import read_backdrop
from monai_consema.dataset.manifest import ManifestRow, Scan
from monai_consema.errors import ConsemaError, collecting_warnings, warn
from monai_consema.inference.prediction_sets import build_set
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.connected_components import Components
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.nearest_instance import grown_instances
from monai_consema.report.case_drawing import DrawnInstances, Scene


def scan_of(row: ManifestRow, images: ImageFolder | None, *, alone: bool) -> Scan | None:
    """Return the scan to draw a case over, if scans were asked for. Warn if none matches.

    ``alone`` says that it is the only case.
    """
    if images is None:
        return None
    try:
        return row.image or images.match(row.id.source, row.id.name, row.fields, alone=alone)
    except ConsemaError as error:
        warn(f"{row.id.name} is drawn without its image: {error}")
        return None


@dataclass(frozen=True)
class DrawnCase:
    """A case that has been read for drawing, with its scan if it has one."""

    calibration: Calibration
    case: Case
    image: Array | None

    @classmethod
    def load(
        cls, calibration: Calibration, plan: ReadPlan, row: ManifestRow, scan: Scan | None
    ) -> DrawnCase:
        """Read the case and its scan. A scan that cannot be read is left out, with a warning."""
        # Its warnings were given when it was first read.
        with collecting_warnings():
            case = check_new_case(calibration, load_case(row, plan), row.id.name)
        image = None
        try:
            if scan is not None:
                image = read_backdrop(scan, case.frame, plan)
        except ConsemaError as error:
            warn(f"{row.id.name} is drawn without its image: {error}")
        return cls(calibration, case, image)

    def scene(self, entry: LabelMargin, side: str, *, missed: bool = False) -> Scene:
        """Return the scene of a label's outer or inner set, at the calibrated margin.

        With ``missed``, it rings the largest lesion that the model missed.
        """
        family, guarantee, case = self.calibration.family, self.calibration.terms, self.case
        if isinstance(case.pred, InstanceMap):
            return self._scene_of_instances(case.pred, entry)
        prediction = case.prediction(entry.label)
        pred = prediction.mask
        conformal = build_set(family, prediction, entry.margin, side)
        if case.truth is None:
            nothing = CroppedMask.empty(pred.shape)
            return Scene(f"{side} alone", pred, nothing, conformal, case.grid, self.image)
        truth = case.truth.mask(entry.label)
        selection = guarantee.loss.scope.select(family, prediction, truth)
        target = selection.target if side == "outer" else truth
        ringed = None
        if missed and selection.parts:
            missed_sizes = selection.parts.sizes * selection.missed
            ringed = selection.parts.only(np.arange(len(missed_sizes)) == missed_sizes.argmax())
        elif guarantee.per_lesion and side == "outer" and target.count:
            ringed = _worst_lesion(target, conformal)
        left_out = None if target is truth else truth.without(target)
        return Scene(side, pred, target, conformal, case.grid, self.image, ringed, left_out)

    def _scene_of_instances(self, predicted: InstanceMap, entry: LabelMargin) -> Scene:
        """Return the scene of the grown instances, in which only the matched ones count.

        A true voxel that another instance takes is shown outside the set, since it is still missed.
        """
        case, matches = self.case, self.case.matches
        ids = grown_instances(predicted.ids, entry.margin, case.spacing)
        pred, grown = predicted.foreground(), InstanceMap(ids).foreground()
        if matches is None or case.truth is None:
            nothing, drawn = CroppedMask.empty(pred.shape), DrawnInstances(ids)
            return Scene(
                "outer alone", pred, nothing, grown, case.grid, self.image, instances=drawn
            )
        limit, matched = self.calibration.family.limit(entry.margin), matches.mask_of()
        covered = int((instance_scores(matches, self.calibration.tau) <= limit).sum())
        return Scene(
            "outer",
            pred,
            matched,
            grown.without(matches.mask_of(matches.entries > limit)),
            case.grid,
            self.image,
            left_out=case.truth.foreground().without(matched),
            instances=DrawnInstances(ids, matches.count, covered),
        )

    def scene_in_review(self, entry: LabelMargin) -> Scene:
        """Return the scene of a label in review: the prediction, and where the networks disagree.

        Nothing is guaranteed for it, so it has no prediction set.
        """
        prediction, grid = self.case.prediction(entry.label), self.case.grid
        disputed = prediction.union.without(prediction.common)
        return Scene(
            "review", prediction.mask, disputed, CroppedMask.empty(disputed.shape), grid, self.image
        )


def _worst_lesion(truth: CroppedMask, conformal: CroppedMask) -> CroppedMask:
    """Return the true lesion that has the largest share of its voxels outside the set."""
    lesions = Components(truth)
    lesion_of_voxel = lesions.parts_of(truth.without(conformal).coordinates())
    missed_shares = np.bincount(lesion_of_voxel, minlength=len(lesions.sizes)) / lesions.sizes
    return lesions.only(np.arange(len(missed_shares)) == missed_shares.argmax())
