"""The config and the metadata of a bundle that carries its margin."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

from monai_consema import __version__
from monai_consema.bundle.config_reader import BundleConfig
from monai_consema.bundle.export_checks import USE_OVERLAY
from monai_consema.bundle.folder import GUARANTEE_KEY
from monai_consema.bundle.overlay_content import (
    CALIBRATION_REFERENCE,
    INPUT_KEY,
    OverlayPlan,
    labels_step,
    probabilities_step,
    weights_handler,
)
from monai_consema.bundle.overlay_planning import BundleAnalysis
from monai_consema.calibration.calibration import Calibration
from monai_consema.errors import BundleError
from monai_consema.files.config_escaping import as_config_data
from monai_consema.inference.label_map import LabelMapper, label_map_guarantee


def grown_config(
    config: BundleConfig,
    analysis: BundleAnalysis,
    grow_at: int,
    calibration: Calibration,
    options: dict[str, Any],
) -> dict[str, Any]:
    """Return the config with a postprocessing that grows ``pred`` before the step ``grow_at``.

    ``options`` are further arguments of ``ConformalDilationd``.
    """
    exported = BundleConfig(deepcopy(config.document), config.root)
    pipeline, plan = analysis.pipeline, analysis.plan

    # The same steps as in the overlay that calibrated it, so that the same masks are grown.
    steps = exported.at(pipeline.steps_id)
    steps.insert(
        grow_at,
        {
            "_target_": "monai_consema.ConformalDilationd",
            "keys": INPUT_KEY,
            "new_keys": "pred",
            "calibration": CALIBRATION_REFERENCE,
            "output": "label_map",
            **options,
        },
    )
    steps.insert(min(pipeline.output.position, grow_at), labels_step(plan))
    if calibration.threshold is not None:
        if plan.activation is None:
            raise BundleError(
                "the margin is for probabilities, but no Activationsd in its postprocessing shows "
                f"how they are made. {USE_OVERLAY}, with conformal_activation"
            )
        steps.insert(0, probabilities_step(plan.activation))

    exported.document.setdefault("postprocessing", f"@{pipeline.compose_id}")
    if calibration.weights_sha256:
        _add_weights_check(exported, plan)
    exported.document["conformal_calibration"] = calibration.to_dict()
    return exported.document


def _add_weights_check(exported: BundleConfig, plan: OverlayPlan) -> None:
    """Add the inference overlay's handler, with the entries that attach it to the evaluator."""
    exported.document["conformal_check_weights"] = True
    exported.document["conformal_handler"] = weights_handler(plan)
    for identifier, value in deepcopy(plan.handlers).items():
        if identifier.startswith("+"):
            exported.at(identifier[1:]).extend(value)
        elif "#" in identifier:
            parent, _, key = identifier.rpartition("#")
            exported.at(parent)[key] = value
        else:
            exported.document[identifier] = value


def exported_guarantee(calibration: Calibration, group: str | None) -> str:
    """Return the guarantee of the copy's label maps, in words."""
    guarantee = label_map_guarantee(calibration.for_group(group))
    if group is not None:
        guarantee += f" The margins are those of the group {group}."
    return guarantee


def metadata_with_guarantee(
    metadata: dict[str, Any], calibration: Calibration, guarantee: str
) -> dict[str, Any]:
    """Return the metadata with the guarantee, also in the description that hosts show.

    ``calibration`` is that of the copy's own group.
    """
    values = LabelMapper.of(calibration).values
    stated = {
        "guarantee": guarantee,
        "alpha": calibration.alpha,
        "tau": calibration.tau,
        "unit": calibration.unit,
        "calibration_cases": calibration.cases,
        "labels": [
            {"name": name, "value": values[name], "margin": margin}
            for name, margin in calibration.margins.items()
        ],
    }
    description = f"{metadata.get('description', '')} Its masks are grown by a conformal margin."
    # The key had the other name before MONAI 1.4.
    packages_key = "required_packages_version"
    if packages_key not in metadata and "optional_packages_version" in metadata:
        packages_key = "optional_packages_version"
    return metadata | {
        "description": f"{description.strip()} {guarantee}",
        packages_key: {**(metadata.get(packages_key) or {}), "monai-consema": __version__},
        GUARANTEE_KEY: as_config_data(stated),
    }
