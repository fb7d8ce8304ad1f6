"""Refusing an export whose masks would not have the guarantee that it states.

A host is a program that runs a bundle's transforms and network itself, as MONAI Label and MONAI
Deploy do. It has one image and one network, reads no overlay, and runs no handler.
"""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

from monai_consema.bundle.config_reader import BundleConfig
from monai_consema.bundle.overlay_planning import Pipeline
from monai_consema.bundle.postprocessing_analysis import KEEPS_VOXELS
from monai_consema.bundle.save_step_detection import Savers, acts_on_pred
from monai_consema.calibration.calibration import Calibration
from monai_consema.errors import BundleError, SettingsError, warn
from monai_consema.inference.label_map import check_fits_label_map
from monai_consema.messages import Message
from monai_consema.text import abbreviate

USE_OVERLAY = "Use the inference overlay"
_IDS_AS_LABELS = f"and a host would take each ID for a label. {USE_OVERLAY}"
#: The weights that hosts load.
_WEIGHTS = ("model.pt", "model.ts")


def check_calibration(calibration: Calibration, group: str | None, spacing: Any) -> None:
    """Refuse a calibration that no label map can hold, or that needs more than a host has."""
    if calibration.instances:
        raise SettingsError(f"it is for instances, {_IDS_AS_LABELS}")
    check_fits_label_map(calibration)
    if calibration.terms.review is not None:
        raise SettingsError(
            "it sends doubtful cases to review, which a host such as MONAI Label cannot show, so "
            f"their masks would pass for grown ones. {USE_OVERLAY}, or calibrate without review"
        )
    if calibration.members:
        raise SettingsError(
            f"its margin needs several networks' masks, and a host runs one. {USE_OVERLAY}"
        )
    if calibration.resample:
        raise SettingsError(
            "it was made with resample, so its margin holds on the grid of the original scans, "
            f"which a host does not have. {USE_OVERLAY} with --conformal_images, or calibrate "
            "without resample, on ground truths that lie on the grid of the bundle's images"
        )
    if calibration.groups and group is None:
        raise SettingsError(
            f"it has a margin for each group ({abbreviate(calibration.groups)}). Export a bundle "
            "for each, with --in-group NAME"
        )
    calibration.for_group(group)
    if calibration.grids and "user" in calibration.grids.spacing_sources and spacing is None:
        raise SettingsError(
            "it was made with a spacing of your own, in place of the files'. Give that of the new "
            "images with --spacing"
        )


def check_pipeline(config: BundleConfig, pipeline: Pipeline, savers: Savers, labels: int) -> None:
    """Refuse a postprocessing in which a host or a saver would get anything but the grown map."""
    if pipeline.output.kind == "instances":
        raise BundleError(f"it ends in an instance map, {_IDS_AS_LABELS}")
    _check_hosts_run_the_same_steps(config, pipeline)
    if savers.saves_anything_else and not savers.saves_grown_mask:
        raise BundleError(
            "it saves files, but not the mask under the key 'pred', so none of them would be "
            "grown. Add a SaveImaged for 'pred' at the end of its postprocessing"
        )
    _check_steps_can_be_inserted(config, pipeline, savers.grow_at)
    _check_later_steps_keep_the_map(config, pipeline.steps[savers.grow_at :], labels)


def _check_hosts_run_the_same_steps(config: BundleConfig, pipeline: Pipeline) -> None:
    """Refuse an ensemble, and any postprocessing that a host would run differently."""
    if pipeline.members:
        raise BundleError(f"it is an ensemble, and a host runs one network. {USE_OVERLAY}")
    hosts_read = config.value(config.document.get("postprocessing", pipeline.compose))
    if hosts_read is not pipeline.compose:
        raise BundleError(
            "its evaluator does not use the key 'postprocessing', which hosts read, so they would "
            "run other steps than those that were calibrated"
        )
    for handler in config.components(pipeline.evaluator.get("val_handlers")):
        if config.class_name(handler) == "PostProcessing":
            raise BundleError(
                "a PostProcessing handler would get the grown masks, and hosts do not run it. Move "
                "its steps into the postprocessing, and calibrate again"
            )


def _check_steps_can_be_inserted(config: BundleConfig, pipeline: Pipeline, grow_at: int) -> None:
    """Refuse steps that are referred to by position, already grow masks, or save when nested."""
    by_position = re.sub(r"#|::", "(?:#|::)", pipeline.steps_id) + r"(?:#|::)\d"
    if re.search(f"[@%]{by_position}", json.dumps(config.document, default=str)):
        raise BundleError(
            "it refers to a postprocessing step by its position, which new steps would shift. "
            "Give that step a key of its own"
        )
    for step in config.components(pipeline.steps):
        if config.class_name(step).endswith("ConformalDilationd"):
            raise BundleError("its postprocessing already has a ConformalDilationd")
    for step in pipeline.steps[:grow_at]:
        if config.class_name(step) != "Compose":
            continue
        if any(config.class_name(inner) == "SaveImaged" for inner in config.components(step)):
            raise BundleError(
                "it saves inside a nested Compose, before the margin could be added. List those "
                "steps in the postprocessing itself"
            )


def _check_later_steps_keep_the_map(config: BundleConfig, steps: list[Any], labels: int) -> None:
    """Refuse any of these steps, which follow the growing, that would change the label map."""
    for step in steps:
        if not acts_on_pred(config, step):
            continue
        name = config.class_name(step) or str(step)
        if name != "SaveImaged" and not KEEPS_VOXELS.fullmatch(name):
            raise BundleError(
                f"{name} comes after 'pred' is saved, so in a host it would change the grown "
                "masks. Remove it, or put it before SaveImaged and calibrate again"
            )
        if name == "SaveImaged" and labels > 1 and config.value(config.value(step).get("scale")):
            raise BundleError("its SaveImaged would give all labels one value: remove its scale")


def check_weights(root: Path, calibration: Calibration) -> None:
    """Refuse a bundle whose weights are not those that were calibrated.

    Hosts run no handlers, so this is the last chance to see that.
    """
    candidates = [root / "models" / name for name in _WEIGHTS]
    files = [path for path in candidates if path.is_file()]
    if calibration.weights_sha256 is None or not files:
        cause = "the calibration records no weights" if files else "there is no models/model.pt"
        warn(f"{cause}, so it cannot be checked that the margin is for this bundle's model")
        return
    # Imported here, so that writing overlays never waits for torch.
    from monai_consema.handlers.weights import hashes_in_checkpoint

    for path in files:
        if calibration.weights_sha256 not in hashes_in_checkpoint(path):
            raise BundleError(
                Message(
                    path,
                    "does not hold the weights that were calibrated, or cannot be read, and a "
                    "margin holds for one model only. Calibrate again. If it is the same model, "
                    "saved in another way, pass --trust-weights",
                )
            )
