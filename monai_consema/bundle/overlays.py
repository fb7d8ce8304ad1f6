"""The two overlays. With a default ``Plan`` they are the generic ones in ``configs/``."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

_INPUT = "conformal_input"

#: The handler's options that the calibration overlay passes on, with their defaults.
_OPTIONS = {
    "alpha": 0.1,
    "tau": 0.99,
    "element": "cross",
    "family": "dilation",
    "allow_negative": False,
    "floor": None,
    "power": None,
    "objective": "added",
    "seed": 0,
    "risk": False,
    "delta": None,
    "joint": False,
    "per_lesion": False,
    "side": "outer",
    "cases": None,
    "subject_key": None,
    "trust_grid": False,
    "skip_bad_cases": False,
}


@dataclass(frozen=True)
class Plan:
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
    labels: dict[str, list[int]] | None = None
    channels: str | None = None
    probability_channels: str | None = None
    activation: str | None = None
    saved_dtype: Any = None


def _shared(plan: Plan) -> dict[str, Any]:
    return {
        "conformal_calibration": "$@bundle_root + '/models/conformal.json'",
        "conformal_output_dir": "$@bundle_root + '/eval_conformal'",
        "conformal_activation": plan.activation,
        "conformal_channels": None,
        "conformal_spacing": None,
        "conformal_group_key": None,
    }


def _postprocessing(plan: Plan, probabilities: dict[str, Any], *last: Any) -> dict[str, Any]:
    copy = {"keys": "pred", "new_key": _INPUT}
    steps = [
        {
            "_target_": "monai_consema.ConformalProbabilitiesd",
            **copy,
            "activation": "@conformal_activation",
            **probabilities,
        },
        *plan.before,
        {"_target_": "monai_consema.ConformalLabelsd", **copy, "saved_dtype": plan.saved_dtype},
        *plan.after,
        *last,
    ]
    return {f"{plan.evaluator}#postprocessing": {"_target_": "Compose", "transforms": steps}}


def calibrate_overlay(plan: Plan) -> dict[str, Any]:
    layouts = plan.probability_channels, plan.channels
    return {
        "conformal_truth": "",
        **{f"conformal_{name}": default for name, default in _OPTIONS.items()},
        "conformal_labels": None,
        "conformal_probabilities": "$@conformal_family in ('hybrid', 'threshold')",
        **_shared(plan),
        **plan.extra,
        "conformal_bundle_labels": plan.labels,
        "conformal_bundle_channels": "${!r} if @conformal_probabilities else {!r}".format(*layouts),
        "conformal_handler": {
            "_target_": "monai_consema.ConformalCalibrationHandler",
            "save_path": "@conformal_calibration",
            "truth": "@conformal_truth",
            "network": plan.network,
            "output_transform": f"$monai.handlers.from_engine('{_INPUT}')",
            **{name: f"@conformal_{name}" for name in (*_OPTIONS, "group_key", "spacing")},
            "labels": "$@conformal_labels or @conformal_bundle_labels",
            "require_labels": "$bool(@conformal_labels)",
            "channels": "$@conformal_channels or @conformal_bundle_channels",
            "threshold": "$0.5 if @conformal_probabilities else None",
        },
        **_postprocessing(plan, {"_disabled_": "$not @conformal_probabilities"}),
        **plan.handlers,
    }


def inference_overlay(plan: Plan) -> dict[str, Any]:
    calibration = {"calibration": "@conformal_calibration"}
    saver = {
        "_target_": "monai_consema.SaveConformalMasksd",
        "keys": _INPUT,
        **calibration,
        **{
            name: f"@conformal_{name}"
            for name in ("output_dir", "channels", "spacing", "group", "group_key")
        },
    }
    return {
        **_shared(plan),
        "conformal_group": None,
        "conformal_check_weights": True,
        **plan.extra,
        "conformal_handler": {
            "_target_": "monai_consema.ConformalWeightsHandler",
            **calibration,
            "network": plan.network,
            "enabled": "@conformal_check_weights",
        },
        **_postprocessing(plan, calibration, saver),
        **plan.handlers,
    }
