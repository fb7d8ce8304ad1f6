"""The config and the metadata of a bundle that carries its margin."""

from __future__ import annotations

import json
import re
from copy import deepcopy
from typing import Any

from monai_consema import __version__
from monai_consema.bundle.config import BundleConfig
from monai_consema.bundle.folder import GUARANTEE_KEY
from monai_consema.bundle.overlays import (
    CALIBRATION_REFERENCE,
    INPUT_KEY,
    Plan,
    labels_step,
    probabilities_step,
    weights_handler,
)
from monai_consema.bundle.planning import Pipeline
from monai_consema.bundle.postprocessing import KEEPS_VOXELS, is_disabled, options_for
from monai_consema.calibration.label_map import LabelMapper, label_map_guarantee
from monai_consema.errors import BundleError, SettingsError, some
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.config_text import escaped
from monai_consema.io.writing.tables import json_text

_USE_OVERLAY = "Use the inference overlay"


def check_can_travel(calibration: Calibration, group: str | None, spacing: Any) -> None:
    """Refuse a calibration that needs more than a host has: one image, and one network."""
    LabelMapper.of(calibration)
    if calibration.promise.review is not None:
        raise SettingsError(
            "it sends doubtful cases to review, which a host such as MONAI Label cannot show, so "
            f"their masks would pass for grown ones. {_USE_OVERLAY}, or calibrate without review"
        )
    if calibration.members:
        raise SettingsError(
            f"its margin needs several networks' masks, and a host runs one. {_USE_OVERLAY}"
        )
    if calibration.groups and group is None:
        raise SettingsError(
            f"it has a margin for each group ({some(calibration.groups)}). Export a bundle for "
            "each, with --in-group NAME"
        )
    calibration.for_group(group)
    if calibration.grids and "user" in calibration.grids.spacing_sources and spacing is None:
        raise SettingsError(
            "it was made with a spacing of your own, in place of the files'. Give that of the new "
            "images with --spacing"
        )


def grown_config(
    config: BundleConfig,
    pipeline: Pipeline,
    plan: Plan,
    calibration: Calibration,
    options: dict[str, Any],
) -> dict[str, Any]:
    """Return the config with a postprocessing that grows ``pred`` before it is saved.

    ``options`` are further arguments of ``ConformalDilationd``.
    """
    exported = BundleConfig(deepcopy(config.document), config.root)
    grow_at = _saver_position(config, pipeline)
    _check_steps(config, pipeline, grow_at, len(calibration.labels))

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
                f"how they are made. {_USE_OVERLAY}, with conformal_activation"
            )
        steps.insert(0, probabilities_step(plan.activation))

    exported.document.setdefault("postprocessing", f"@{pipeline.compose_id}")
    if calibration.weights_sha256:
        _add_weights_check(exported, plan)
    exported.document["conformal_calibration"] = calibration.to_dict()
    return exported.document


def saves_grown_mask(config: BundleConfig, pipeline: Pipeline) -> bool:
    """Return whether a ``SaveImaged`` will get the grown ``pred``."""
    return _saver_position(config, pipeline) < len(pipeline.steps)


def saves_anything_else(config: BundleConfig, pipeline: Pipeline) -> bool:
    """Return whether a ``SaveImaged`` gets another key, or ``pred`` before it is grown."""
    grow_at = _saver_position(config, pipeline)
    return any(
        config.class_name(step) == "SaveImaged"
        and (place < grow_at or options_for("pred", config, config.value(step)) is None)
        for place, step in enumerate(pipeline.steps)
    )


def _acts_on_pred(config: BundleConfig, step: Any) -> bool:
    """A step that is an expression may act on anything."""
    step = config.value(step)
    options = options_for("pred", config, step) if isinstance(step, dict) else {}
    return options is not None and not is_disabled(options)


def _saver_position(config: BundleConfig, pipeline: Pipeline) -> int:
    """Return the place of the step that saves the discrete ``pred``, or else the end."""
    steps = pipeline.steps
    for place in range(max(pipeline.output.position - 1, 0), len(steps)):
        if config.class_name(steps[place]) == "SaveImaged" and _acts_on_pred(config, steps[place]):
            return place
    return len(steps)


def _check_steps(config: BundleConfig, pipeline: Pipeline, grow_at: int, labels: int) -> None:
    """Refuse a postprocessing in which a host or a saver would get anything but the grown map."""
    if pipeline.members:
        raise BundleError(f"it is an ensemble, and a host runs one network. {_USE_OVERLAY}")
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
    if saves_anything_else(config, pipeline) and not saves_grown_mask(config, pipeline):
        raise BundleError(
            "it saves files, but not the mask under the key 'pred', so none of them would be "
            "grown. Add a SaveImaged for 'pred' at the end of its postprocessing"
        )
    by_position = re.sub(r"#|::", "(?:#|::)", pipeline.steps_id) + r"(?:#|::)\d"
    if re.search(f"[@%]{by_position}", json.dumps(config.document, default=str)):
        raise BundleError(
            "it refers to a postprocessing step by its position, which new steps would shift. "
            "Give that step a key of its own"
        )
    for step in config.components(pipeline.steps):
        if re.search(r"ConformalDilationd$", config.class_name(step)):
            raise BundleError("its postprocessing already has a ConformalDilationd")
    for step in pipeline.steps[:grow_at]:
        if config.class_name(step) == "Compose" and any(
            config.class_name(inner) == "SaveImaged" for inner in config.components(step)
        ):
            raise BundleError(
                "it saves inside a nested Compose, before the margin could be added. List those "
                "steps in the postprocessing itself"
            )
    for step in filter(lambda step: _acts_on_pred(config, step), pipeline.steps[grow_at:]):
        name = config.class_name(step) or str(step)
        if name != "SaveImaged" and not KEEPS_VOXELS.fullmatch(name):
            raise BundleError(
                f"{name} comes after 'pred' is saved, so in a host it would change the grown "
                "masks. Remove it, or put it before SaveImaged and calibrate again"
            )
        if name == "SaveImaged" and labels > 1 and config.value(config.value(step).get("scale")):
            raise BundleError("its SaveImaged would give all labels one value: remove its scale")


def _add_weights_check(exported: BundleConfig, plan: Plan) -> None:
    """Add the inference overlay's handler, with the entries that attach it to the evaluator."""
    exported.document["conformal_check_weights"] = True
    exported.document["conformal_handler"] = weights_handler(plan)
    for identifier, value in deepcopy(plan.handlers).items():
        if identifier.startswith("+"):
            exported.at(identifier[1:]).extend(value)
        else:
            parent, _, key = identifier.rpartition("#")
            (exported.at(parent) if parent else exported.document)[key] = value


def metadata_with_guarantee(
    metadata: dict[str, Any], calibration: Calibration, group: str | None
) -> dict[str, Any]:
    """Return the metadata with the guarantee, also in the description that hosts show."""
    own = calibration.for_group(group)
    guarantee = label_map_guarantee(own)
    if group is not None:
        guarantee += f" The margins are those of the group {group}."
    values = LabelMapper.of(own).values
    stated = {
        "guarantee": guarantee,
        "alpha": own.alpha,
        "tau": own.tau,
        "unit": own.unit,
        "calibration_cases": own.cases,
        "labels": [
            {"name": name, "value": values[name], "margin": margin}
            for name, margin in own.margins.items()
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
        GUARANTEE_KEY: escaped(json.loads(json_text(stated))),
    }
