"""The two overlays. With a default ``OverlayPlan`` they are the generic ones in ``configs/``."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from monai_consema.options.declarations import OPTIONS, OVERLAY_OPTIONS

#: Where the prediction is copied to, on the grid of its image's file.
INPUT_KEY = "conformal_input"
CALIBRATION_REFERENCE = "@conformal_calibration"
OVERLAY_NAMES = ("conformal_calibrate.json", "conformal_inference.json")


@dataclass(frozen=True)
class OverlayPlan:
    """How the overlays hook into one bundle. Values are in the bundle's config syntax."""

    evaluator: str = "evaluator"
    network: Any = "@network"
    #: The bundle's own steps, before and after the point where its labels are taken.
    before: list[Any] = field(default_factory=lambda: ["@postprocessing"])
    after: list[Any] = field(default_factory=list)
    #: The entries that add ``@conformal_handler`` to the evaluator's own.
    handlers: dict[str, Any] = field(default_factory=lambda: {"+handlers": ["@conformal_handler"]})
    #: Entries that the bundle's config lacks.
    extra: dict[str, Any] = field(default_factory=dict)
    #: The values of each label, where the bundle's metadata and steps show them.
    labels: dict[str, list[int]] | None = None
    #: What the channels stand for, in the bundle's masks and in its probabilities.
    channels: str | None = None
    probability_channels: str | None = None
    activation: str | None = None
    #: The type that fractional labels are saved in, where interpolation leaves any.
    saved_dtype: Any = None
    #: The keys of an ensemble's networks.
    members: list[str] | None = None
    #: The sample's key that holds the instance map, if the bundle ends in one.
    instance_key: str | None = None


def _keys(overlay: str, plan: OverlayPlan) -> dict[str, Any]:
    """Return the keys that users set in this overlay, with their defaults."""
    defaults = {
        f"conformal_{name}": option.spec.default
        for name, option in OVERLAY_OPTIONS.items()
        if overlay in option.spec.overlays
    }
    if plan.instance_key and overlay == "calibrate":
        defaults["conformal_instances"] = True
    return {
        **defaults,
        "conformal_activation": plan.activation,
        "conformal_members": plan.members,
        **plan.extra,
    }


def _passed_on(overlay: str, *specific: str) -> dict[str, str]:
    """Return a component's arguments, each as a reference to its key in the overlay.

    They are the ``specific`` ones, and the shared options that have a key in this overlay.
    """
    shared = [name for name, option in OPTIONS.items() if overlay in option.spec.overlays]
    return {name: f"@conformal_{name}" for name in (*specific, *shared)}


def _parsed(name: str) -> str:
    """Return code that parses a key's value. In an expression, "false" would count as true."""
    return f"monai_consema.parse_option({name!r}, @conformal_{name})"


def labels_step(plan: OverlayPlan) -> dict[str, Any]:
    """Return the step that copies the predicted mask to ``INPUT_KEY``."""
    if plan.instance_key:
        target = "monai_consema.ConformalInstancesd"
        return {"_target_": target, "keys": plan.instance_key, "new_key": INPUT_KEY}
    return {
        "_target_": "monai_consema.ConformalLabelsd",
        "keys": "pred",
        "new_key": INPUT_KEY,
        "saved_dtype": plan.saved_dtype,
    }


def probabilities_step(activation: str) -> dict[str, Any]:
    """Return the step that copies the network's output to ``INPUT_KEY``, as probabilities."""
    return {
        "_target_": "monai_consema.ConformalProbabilitiesd",
        "keys": "pred",
        "new_key": INPUT_KEY,
        "activation": activation,
    }


def weights_handler(plan: OverlayPlan) -> dict[str, Any]:
    """Return the handler that stops a run whose weights are not the calibrated ones."""
    return {
        "_target_": "monai_consema.ConformalWeightsHandler",
        "calibration": CALIBRATION_REFERENCE,
        "network": plan.network,
        "enabled": "@conformal_check_weights",
    }


def _postprocessing(plan: OverlayPlan, probabilities: dict[str, Any], *last: Any) -> dict[str, Any]:
    """Return the entry that replaces the evaluator's postprocessing, with our steps added.

    ``probabilities`` are further arguments of the step that copies those. ``last`` are final steps.
    """
    steps = [
        {
            "_target_": "monai_consema.ConformalMembersd",
            "members": "@conformal_members",
            "activation": "@conformal_activation",
        },
        probabilities_step("@conformal_activation") | probabilities,
        *plan.before,
        labels_step(plan),
        *plan.after,
        *last,
    ]
    return {f"{plan.evaluator}#postprocessing": {"_target_": "Compose", "transforms": steps}}


def calibrate_overlay(plan: OverlayPlan) -> dict[str, Any]:
    """Return the overlay that runs the bundle on labelled cases, and saves a calibration."""
    channels = f"${plan.probability_channels!r} if @conformal_is_soft else {plan.channels!r}"
    return {
        **_keys("calibrate", plan),
        "conformal_imports": "$import monai_consema",
        "conformal_is_soft": f"${_parsed('probabilities')} or bool({_parsed('review')} "
        f"and not {_parsed('members')} and not {_parsed('doubt')})",
        "conformal_bundle_labels": plan.labels,
        "conformal_bundle_channels": channels,
        "conformal_handler": {
            "_target_": "monai_consema.ConformalCalibrationHandler",
            "save_path": CALIBRATION_REFERENCE,
            "network": plan.network,
            "output_transform": f"$monai.handlers.from_engine('{INPUT_KEY}')",
            **_passed_on(
                "calibrate",
                "truth",
                "cases",
                "subject_key",
                "group_key",
                "fold_key",
                "members",
                "doubt",
                "images",
            ),
            "labels": f"${_parsed('labels')} or @conformal_bundle_labels",
            "require_labels": f"$bool({_parsed('labels')})",
            "channels": f"${_parsed('channels')} or @conformal_bundle_channels",
            "threshold": "$0.5 if @conformal_is_soft else None",
        },
        **_postprocessing(plan, {"_disabled_": "$not @conformal_is_soft"}),
        **plan.handlers,
    }


def inference_overlay(plan: OverlayPlan) -> dict[str, Any]:
    """Return the overlay that checks the bundle's weights, and saves its prediction sets."""
    calibration = {"calibration": CALIBRATION_REFERENCE}
    saver = {
        "_target_": "monai_consema.SaveConformalMasksd",
        "keys": INPUT_KEY,
        **calibration,
        **_passed_on(
            "inference",
            "output_dir",
            "group",
            "group_key",
            "members",
            "doubt",
            "cases",
            "format",
            "label_map",
            "images",
        ),
    }
    return {
        **_keys("inference", plan),
        "conformal_handler": weights_handler(plan),
        **_postprocessing(plan, calibration, saver),
        **plan.handlers,
    }
