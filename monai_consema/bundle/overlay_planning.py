"""Working out, from a bundle's config, how the overlays hook into it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from monai_consema.bundle.config_reader import BundleConfig, is_expression
from monai_consema.bundle.evaluator_detection import extends_supervised_evaluator
from monai_consema.bundle.instance_output import trace_instances
from monai_consema.bundle.label_names import channel_names, has_background, label_names
from monai_consema.bundle.overlay_content import OverlayPlan
from monai_consema.bundle.postprocessing_analysis import TracedOutput, trace_output
from monai_consema.errors import BundleError

#: The key under which an overlay carries a copy of the bundle's postprocessing.
_COPIED_STEPS = "conformal_bundle_postprocessing"


@dataclass(frozen=True)
class Pipeline:
    """A bundle's evaluator and its postprocessing, each with its id in the config."""

    evaluator: dict[str, Any]
    evaluator_id: str
    compose: dict[str, Any]
    compose_id: str
    steps: list[Any]
    steps_id: str
    #: The keys of an ensemble's networks.
    members: list[str] | None
    output: TracedOutput


@dataclass(frozen=True)
class BundleAnalysis:
    """What was read from a bundle, and the plan that follows from it."""

    pipeline: Pipeline
    plan: OverlayPlan
    #: For the user, on what was found.
    notes: list[str]


def _read_pipeline(config: BundleConfig, *, instances: bool) -> Pipeline:
    """Find out how a bundle makes its masks, and refuse one where that cannot be told."""
    evaluator, evaluator_id = _evaluator(config)
    for component in config.components(evaluator.get("val_data_loader")):
        if "reverse_indexing" in component and _reverses_axes(config, component):
            raise BundleError(
                "its reader's reverse_indexing gives the axes in another order than the affine's, "
                "so its label files would be read transposed. Run it, and use the commands "
                "calibrate and apply on its files"
            )
    if config.value(evaluator.get("decollate", True)) is not True:
        raise BundleError(
            "its evaluator does not decollate, so its postprocessing sees whole batches"
        )

    inline_id = f"{evaluator_id}#postprocessing"
    compose, compose_id = config.follow(evaluator.get("postprocessing"), inline_id)
    if config.class_name(compose) != "Compose":
        raise BundleError(
            "its evaluator's postprocessing is not a Compose that can be read without running it"
        )
    steps, steps_id = config.follow(compose.get("transforms"), f"{compose_id}#transforms")
    if not isinstance(steps, list):
        raise BundleError(
            f"its postprocessing steps are an expression ({steps}), and none is run here. Write "
            "them as a list, or use the generic overlays"
        )
    members = _member_keys(config, evaluator)
    output = trace_instances(config, steps, stated=instances)
    if output is None:
        output = trace_output(config, steps, members[0] if members else "pred")
    else:
        # Each network would number its instances in its own way, so none can be a member.
        members = None
    if output.is_prompted:
        _check_has_no_points(config, evaluator)
    return Pipeline(evaluator, evaluator_id, compose, compose_id, steps, steps_id, members, output)


def plan_overlays(
    config: BundleConfig, metadata: dict[str, Any], *, instances: bool = False
) -> BundleAnalysis:
    """Read how a bundle makes its masks, and work out where our steps and handlers go.

    ``instances`` is the user's word that it ends in an instance map.
    """
    names = {} if instances else channel_names(metadata)
    pipeline = _read_pipeline(config, instances=instances)
    evaluator, evaluator_id, output = pipeline.evaluator, pipeline.evaluator_id, pipeline.output
    compose_id, steps, steps_id = pipeline.compose_id, pipeline.steps, pipeline.steps_id
    extra: dict[str, Any] = {}
    if "bundle_root" not in config.document:
        extra["bundle_root"] = "."
    if compose_id == f"{evaluator_id}#postprocessing":
        # The overlay replaces the evaluator's entry, so it has to carry a copy.
        steps_id = steps_id.replace(compose_id, _COPIED_STEPS)
        compose_id = _COPIED_STEPS
        extra[_COPIED_STEPS] = pipeline.compose

    # Wrapped one by one, since a disabled step resolves to None.
    wrapped = [
        {"_target_": "Compose", "transforms": f"@{steps_id}#{index}"} for index in range(len(steps))
    ]
    is_split = output.position < len(steps)
    labels = label_names(output, names)
    by_channel = "background_first" if has_background(names) else "no_background"
    layouts = {
        "one-hot": "background_first",
        "foreground": "no_background",
        "thresholded": by_channel,
    }
    soft_layouts = {"merged": "per_label", "thresholded": by_channel}
    plan = OverlayPlan(
        evaluator=evaluator_id,
        network=_network(evaluator, evaluator_id),
        members=pipeline.members,
        before=wrapped[: output.position] if is_split else [f"@{compose_id}"],
        after=wrapped[output.position :],
        handlers=_handlers(config, evaluator, evaluator_id),
        extra=extra,
        labels=labels,
        channels=None if output.unknown_step else layouts.get(output.kind),
        probability_channels=soft_layouts.get(output.kind, "background_first"),
        activation=output.activation,
        saved_dtype=output.saved_dtype,
        instance_key=output.key if output.kind == "instances" else None,
    )
    return BundleAnalysis(pipeline, plan, [*_notes(output, labels, len(names)), *output.notes])


def _check_has_no_points(config: BundleConfig, evaluator: dict[str, Any]) -> None:
    """Refuse samples with the key "points", whether they are written out or in an expression."""
    for item in config.reachable(evaluator.get("val_data_loader")):
        is_key = isinstance(item, dict) and item.get("points") is not None
        if is_key or (is_expression(item) and re.search(r"""['"]points['"]|\bpoints=""", item)):
            raise BundleError(
                "its samples have point prompts, so each prediction depends on somebody's clicks, "
                "which no calibration stands for. Use the same label prompts for every case"
            )


def _reverses_axes(config: BundleConfig, component: dict[str, Any]) -> bool:
    """Return whether a reader's ``reverse_indexing`` is anything but its default.

    MONAI gives x first by default, for which ITK's reader has it off and Pillow's on. So an
    ITKReader with ``reverse_indexing: true`` reverses the axes.
    """
    reader = config.value(component.get("reader", component))
    name = (config.class_name(reader) or str(reader)).lower()
    default = "itk" not in name
    return config.value(component["reverse_indexing"]) is not default


def _evaluator(config: BundleConfig) -> tuple[dict[str, Any], str]:
    """Return the bundle's evaluator and its id, and refuse one whose prediction is unknown.

    It is under the key "evaluator", or else the first component with "Evaluator" in its class.
    """
    candidates = [
        key for key, value in config.document.items() if "Evaluator" in config.class_name(value)
    ]
    key = "evaluator" if config.document.get("evaluator") else next(iter(candidates), None)
    if key is None:
        raise BundleError("it has no evaluator for the overlays to attach to")
    evaluator, identifier = config.follow(config.document[key], key)
    name = config.class_name(evaluator)
    network_key = {"SupervisedEvaluator": "network", "EnsembleEvaluator": "networks"}.get(name)
    if network_key is None and extends_supervised_evaluator(name, config.root):
        network_key = "network"
    if network_key is None or network_key not in evaluator:
        raise BundleError(
            f"it uses a custom evaluator ({name or evaluator}), which is no EnsembleEvaluator, nor "
            "a SupervisedEvaluator or a subclass of that with a network, so what it predicts is "
            "unknown. If it saves label maps, run it and use the commands calibrate and apply on "
            "its files"
        )
    return evaluator, identifier


def _network(evaluator: dict[str, Any], evaluator_id: str) -> Any:
    """Return the config's entry for the evaluator's network, or for all of an ensemble's."""
    if "networks" in evaluator:
        return {"_target_": "torch.nn.ModuleList", "modules": f"@{evaluator_id}#networks"}
    if is_expression(evaluator["network"]):
        return evaluator["network"]
    return f"@{evaluator_id}#network"


def _member_keys(config: BundleConfig, evaluator: dict[str, Any]) -> list[str] | None:
    """Return the keys of an ensemble's predictions, or None for a single network."""
    if "networks" not in evaluator:
        return None
    keys, networks = config.value(evaluator.get("pred_keys")), config.value(evaluator["networks"])
    if keys is None and isinstance(networks, list):
        return [f"pred_{index}" for index in range(len(networks))]
    if not isinstance(keys, list) or any(map(is_expression, keys)):
        raise BundleError(
            "its ensemble's keys cannot be read without running it: list them as pred_keys"
        )
    return keys


def _handlers(config: BundleConfig, evaluator: dict[str, Any], evaluator_id: str) -> dict[str, Any]:
    """Return the overlay's entries that add ``@conformal_handler`` to the evaluator's handlers.

    A list is extended with MONAI's "+" syntax. An expression or a macro is wrapped in a new one.
    """
    inline_id = f"{evaluator_id}#val_handlers"
    given = evaluator.get("val_handlers")
    handlers, identifier = config.follow(given, inline_id)
    if handlers is None:
        return {inline_id: ["@conformal_handler"]}
    if isinstance(handlers, list) and not str(given).startswith("%"):
        return {f"+{identifier}": ["@conformal_handler"]}
    return {
        "conformal_bundle_handlers": given,
        inline_id: "$[*monai.utils.ensure_tuple(@conformal_bundle_handlers), @conformal_handler]",
    }


def _notes(output: TracedOutput, labels: dict[str, list[int]] | None, channels: int) -> list[str]:
    """Return what the user should know of the labels, prompts and resampling that were found."""
    notes = []
    if output.kind == "instances":
        notes.append(
            f"The values under {output.key!r} are taken for the IDs of instances. The label files "
            "must be instance maps too, with IDs of their own."
        )
    elif labels:
        listed = [f"{name} = {'+'.join(map(str, values))}" for name, values in labels.items()]
        more = f" and {len(listed) - 8} more" if len(listed) > 8 else ""
        notes.append(
            f"Labels: {', '.join(listed[:8])}{more}. The label files must use these values."
        )
    elif output.unknown_step:
        notes.append(
            f"What {output.unknown_step} does to the prediction is unknown, so labels are named by "
            "their values. Check that those are classes, numbered as in the label files."
        )
    elif output.kind == "thresholded" and channels > 1:
        notes.append(
            "Channel i is taken for the value i + 1 of the label files. If the channels are "
            "unions, set conformal_labels to them and conformal_channels to per_label."
        )
    if output.is_prompted:
        notes.append(
            "It segments what each sample's label_prompt asks for. The margin holds for one fixed "
            "prompt: use the same to calibrate and to segment, and set conformal_labels to it."
        )
    if not output.inverted:
        notes.append(
            "It has no Invertd, so predictions are brought back to each image's grid through "
            "their affine, by nearest neighbour."
        )
    if output.rescaled and output.kind in ("thresholded", "merged"):
        notes.append(
            "In MONAI 1.6.2 its Invertd also undoes NormalizeIntensityd on the probabilities, "
            "before their threshold. Look at the bundle's own masks before you calibrate them."
        )
    if output.saved_dtype is not None:
        notes.append(
            "Its linear Invertd leaves fractional labels. They count as the saved file has them: "
            "truncated in an integer type, and as no label in a float type."
        )
    return notes
