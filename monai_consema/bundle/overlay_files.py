"""Writing a bundle's overlays, and the commands that run them."""

from __future__ import annotations

import json
import sys
from dataclasses import dataclass
from pathlib import Path

from monai_consema.bundle.folder import BundleFolder
from monai_consema.bundle.overlay_content import (
    OVERLAY_NAMES,
    OverlayPlan,
    calibrate_overlay,
    inference_overlay,
)
from monai_consema.bundle.overlay_planning import plan_overlays
from monai_consema.errors import error_context
from monai_consema.files.atomic import check_outputs, write_text
from monai_consema.messages import Message


@dataclass(frozen=True)
class WrittenOverlays:
    """What to tell the user once the overlays are in place."""

    #: Only the files that were missing or have changed.
    written: list[Path]
    notes: list[str]
    calibrate_command: str
    inference_command: str
    is_for_instances: bool


def _overlay_texts(folder: Path, plan: OverlayPlan) -> dict[Path, str]:
    """Return the JSON of the calibration overlay and the inference overlay, by their paths."""
    overlays = calibrate_overlay(plan), inference_overlay(plan)
    # ASCII, because MONAI opens configs in the system's encoding.
    return {
        folder / name: json.dumps(overlay, indent=2) + "\n"
        for name, overlay in zip(OVERLAY_NAMES, overlays, strict=True)
    }


def write_overlays(bundle: BundleFolder, *, overwrite: bool, instances: bool) -> WrittenOverlays:
    """Write a bundle's two overlays into its ``configs``, unless they are up to date."""
    with error_context(Message(bundle.config_file, "cannot be made conformal")):
        analysis = plan_overlays(bundle.config, bundle.metadata, instances=instances)
        run_id = bundle.run_id(analysis.plan.evaluator)

    texts = _overlay_texts(bundle.root / "configs", analysis.plan)
    changed = []
    for path, text in texts.items():
        if not path.is_file() or path.read_bytes() != text.encode():
            changed.append(path)
    check_outputs(changed, [bundle.config_file, bundle.meta_file], overwrite=overwrite)
    for path in changed:
        write_text(path, texts[path])

    notes = list(analysis.notes)
    if "dataset_dir" not in bundle.config.document:
        notes.append("Point the bundle at the right images each time, through its own keys.")
    if not changed:
        notes.insert(0, "The overlays are already up to date.")
    calibrate_file, inference_file = texts
    truth = ["--conformal_truth", "LABEL_FOLDER"]
    return WrittenOverlays(
        changed,
        notes,
        bundle.command(run_id, "CALIBRATION_IMAGES", calibrate_file, truth),
        bundle.command(run_id, "NEW_IMAGES", inference_file),
        is_for_instances=analysis.plan.instance_key is not None,
    )


def write_generic_overlays(folder: Path) -> None:
    """Write the overlays of the default plan, which the repository keeps in ``configs/``."""
    for path, text in _overlay_texts(folder, OverlayPlan()).items():
        write_text(path, text)


if __name__ == "__main__":
    write_generic_overlays(Path(sys.argv[1]))
