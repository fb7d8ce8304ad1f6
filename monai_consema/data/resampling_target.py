"""The grid that a case's predictions are resampled onto, and the checks that they can be."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from monai_consema.data.alignment import align, describe_grid, why_unplaced
from monai_consema.data.grid import grid_of, usable_affine
from monai_consema.data.grid_transform import GridTransform, in_3d
from monai_consema.data.raw_image import RawImage, no_voxels, spatial
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.data.resampled_segmentation import resampled
from monai_consema.data.resampling import Resampler
from monai_consema.data.segmentation import Segmentation
from monai_consema.errors import GridError, SettingsError, error_context, warn
from monai_consema.messages import Message
from monai_consema.morphology.boxes import whole_box

WITHOUT_SCANS = (
    "the calibration was made with --resample, so its margin holds on the grid of each case's "
    "scan. Pass the folder of the original scans with --images (images=)"
)
#: Up to this share of a prediction outside the ground truth's grid may be stray voxels.
_STRAY_SHARE = 0.001
#: In voxels: how far rounding a field of view to whole voxels may move its centre.
_CENTRE_SLACK = 1.5


def target_frame(pred: RawImage, truth: RawImage | None, scan: RawImage | None) -> RawImage:
    """Return the prediction's image as it will be once it is resampled, without its voxels.

    It has the scan's grid if that is given, and else the ground truth's.
    """
    target = scan or truth
    if target is None:
        raise SettingsError(WITHOUT_SCANS)
    for image in (truth, scan):
        if image is not None:
            _check_is_placed(image, scan_has_default=scan is not None and scan.placeholder)
    _check_can_resample(pred, target)
    if scan is None and target.cropped:
        raise GridError(
            Message(
                target.name,
                "holds only a part of its image, and --resample would cut the prediction to that. "
                "Pass the folder of the scans with --images (images=)",
            )
        )
    return replace(
        target.without_voxels(),
        name=pred.name,
        data=no_voxels((len(pred.data), *target.shape)),
        cropped=None if scan is None else False,
    )


def truth_on_target(truth: RawImage, scan: RawImage | None) -> GridTransform:
    """Return how a ground truth lies on the ``target_frame``. It may be a turned crop of a scan."""
    if scan is None:
        return GridTransform(spatial(truth.data).shape[1:])
    refusal = GridError(
        f"the ground truth does not lie on its scan's grid.\n    {describe_grid(truth)}\n"
        f"    {describe_grid(scan)}\n    --resample never resamples a ground truth. Pass the scans "
        "that the ground truths were drawn on (--images)"
    )
    try:
        grid_transform = align(scan, truth, ReadOptions()).grid_transform
    except GridError:
        raise refusal from None
    if grid_transform.reaches_outside(truth.shape):
        raise refusal
    return grid_transform


def resampled_onto(
    frame: RawImage, image: RawImage, segmentation: Segmentation, plan: ReadPlan
) -> Segmentation:
    """Return the segmentation of a prediction's or a member's ``image``, on a ``target_frame``."""
    _check_can_resample(image, replace(frame, name="the grid of its case"))
    with error_context(image.name):
        return resampled(segmentation, Resampler(image, frame), plan.labels)


def have_one_spacing(first: RawImage, second: RawImage) -> bool:
    """Return whether two placed images have voxels of one size, in any order of their axes."""
    spacing, other = (sorted(grid_of(image).spacing or ()) for image in (first, second))
    return bool(np.allclose(spacing, other, rtol=1e-3))


def warn_if_cut_off_by_truth(
    pred: RawImage, segmentation: Segmentation, truth: RawImage, truth_segmentation: Segmentation
) -> None:
    """Warn if a prediction reaches beyond its ground truth's grid, as it does beyond a crop.

    A crop follows the ground truth, so it would cut off false positives that a new case keeps.
    """
    # A prediction may overhang a whole scan by a voxel. A tight crop gets no such allowance.
    is_tight_crop = truth_segmentation.box == whole_box(truth_segmentation.shape)
    slack = 0 if is_tight_crop else 1
    share = Resampler(pred, truth).share_outside(segmentation.foreground(), slack)
    if share > _STRAY_SHARE:
        warn(
            Message(
                truth.name,
                "a part of the prediction lies outside this ground truth's grid, and is cut off. "
                "If the ground truth is a crop of its scan, the guarantee may not hold: pass the "
                "folder of the scans with --images (images=)",
            )
        )


def warn_if_cut_off_by_scan(pred: RawImage, segmentation: Segmentation, scan: RawImage) -> None:
    """Warn if a prediction reaches beyond its scan, where the model can have seen nothing."""
    if Resampler(pred, scan).share_outside(segmentation.foreground(), 1) > _STRAY_SHARE:
        warn(
            Message(
                pred.name,
                "a part of it lies outside its scan, by their affines, and is cut off. Check that "
                "--images (images=) holds the whole scan that the model was given",
            )
        )


def _check_is_placed(image: RawImage, *, scan_has_default: bool) -> None:
    """Refuse an image that does not state where its voxels lie.

    A library's default counts only if it is the scan's own affine, as in some of the Medical
    Segmentation Decathlon's cases, since a model takes its output's affine from the scan's.
    """
    cause = why_unplaced(replace(image, placeholder=False) if scan_has_default else image)
    if cause is None:
        return
    advice = "Save it with its true affine"
    if image.placeholder and not image.caveat:
        advice += ", or if its scan has this very affine, pass the scans with --images (images=)"
    raise GridError(
        Message(
            image.name,
            f"{cause}, so it cannot be told where its voxels lie, which --resample (resample=True) "
            f"goes by. {advice}. Masks that share one grid need no --resample",
        )
    )


def _check_can_resample(image: RawImage, target: RawImage) -> None:
    """Refuse an image that has no place, or none in common with the target."""
    _check_is_placed(image, scan_has_default=target.placeholder)
    if spatial(image.data).ndim != spatial(target.data).ndim:
        finding = "one image is 2D and the other 3D, so neither can be resampled onto the other"
        advice = "Pass whole volumes on both sides, or single slices on both"
    elif target.placeholder and not _share_their_centre(image, target):
        finding = (
            "the scan has only a library's default for an affine, and another field of view than "
            "the mask, so it cannot be told where its voxels lie"
        )
        advice = "Pass the scan that the model was given, with its true affine"
    elif not Resampler(image, target).grids_overlap:
        finding = "by their affines, the two images lie in different places"
        advice = "Check that they are of one case, and in its scan's space, not a template's"
    else:
        return
    raise GridError(
        f"{finding}.\n    {describe_grid(image)}\n    {describe_grid(target)}\n    {advice}"
    )


def _share_their_centre(first: RawImage, second: RawImage) -> bool:
    """Return whether two images have one centre, as a scan and a conformed copy of it do."""
    centres, longest_step = [], 0.0
    for image in (first, second):
        affine = usable_affine(image)
        centres.append(affine @ [*(np.array(in_3d(image.shape)) - 1) / 2, 1])
        longest_step = max(longest_step, np.linalg.norm(affine[:3, :3], axis=0).max())
    return bool(np.abs(centres[0] - centres[1]).max() <= _CENTRE_SLACK * longest_step)
