"""Finding where a bundle's postprocessing saves its masks, which is where an export grows them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from monai_consema.bundle.config_reader import BundleConfig
from monai_consema.bundle.overlay_planning import Pipeline
from monai_consema.bundle.postprocessing_analysis import is_disabled, options_for


@dataclass(frozen=True)
class Savers:
    """What the ``SaveImaged`` steps will get, once ``pred`` is grown."""

    #: The place of the step that saves the discrete ``pred``, or else the end of the steps.
    grow_at: int
    saves_grown_mask: bool
    #: Whether one of them gets another key, or ``pred`` before it is grown.
    saves_anything_else: bool


def find_savers(config: BundleConfig, pipeline: Pipeline) -> Savers:
    """Choose the place at which ``pred`` is grown, and tell what is then saved."""
    steps = pipeline.steps
    places = [place for place, step in enumerate(steps) if config.class_name(step) == "SaveImaged"]
    grow_at = len(steps)
    for place in places:
        if place >= pipeline.output.position - 1 and acts_on_pred(config, steps[place]):
            grow_at = place
            break
    saves_anything_else = any(
        place < grow_at or options_for("pred", config, config.value(steps[place])) is None
        for place in places
    )
    return Savers(grow_at, grow_at < len(steps), saves_anything_else)


def acts_on_pred(config: BundleConfig, step: Any) -> bool:
    """Return whether a step is enabled for the key ``pred``.

    A step that is an expression may act on anything, so it counts.
    """
    step = config.value(step)
    options = options_for("pred", config, step) if isinstance(step, dict) else {}
    return options is not None and not is_disabled(options)
