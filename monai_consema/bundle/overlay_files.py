"""Writing a bundle's overlays, and the commands that run them."""

from __future__ import annotations

import json
import sys
from dataclasses import dataclass
from pathlib import Path

from monai_consema.bundle.folder import BundleFolder
from monai_consema.bundle.overlays import OVERLAY_NAMES, Plan, calibrate_overlay, inference_overlay
from monai_consema.bundle.planning import plan_overlays
from monai_consema.errors import error_context
from monai_consema.files.atomic import check_outputs, write_text
from monai_consema.messages import Message


@dataclass(frozen=True)
class WrittenOverlays:
    written: list[Path]
    notes: list[str]
    calibrate_command: str
    inference_command: str


def _overlay_texts(folder: Path, plan: Plan) -> dict[Path, str]:
    overlays = calibrate_overlay(plan), inference_overlay(plan)
    # ASCII, because MONAI opens configs in the system's encoding.
    return {
        folder / name: json.dumps(overlay, indent=2) + "\n"
        for name, overlay in zip(OVERLAY_NAMES, overlays, strict=True)
    }


def write_overlays(bundle: BundleFolder, *, overwrite: bool) -> WrittenOverlays:
    with error_context(Message(bundle.config_file, "cannot be made conformal")):
        analysis = plan_overlays(bundle.config, bundle.metadata)
        run_id = bundle.run_id(analysis.plan.evaluator)

    texts = _overlay_texts(bundle.root / "configs", analysis.plan)
    changed = [
        p for p, text in texts.items() if not (p.is_file() and p.read_bytes() == text.encode())
    ]
    check_outputs(changed, [bundle.config_file, bundle.meta_file], overwrite=overwrite)
    for path in changed:
        write_text(path, texts[path])

    notes = list(analysis.notes)
    if "dataset_dir" not in bundle.config.document:
        notes.append("Point the bundle at the right images each time, through its own keys.")
    calibrating, inferring = texts
    truth = ["--conformal_truth", "LABEL_FOLDER"]
    return WrittenOverlays(
        changed,
        notes if changed else ["The overlays are already up to date.", *notes],
        bundle.command(run_id, "CALIBRATION_IMAGES", calibrating, truth),
        bundle.command(run_id, "NEW_IMAGES", inferring),
    )


def write_generic_overlays(folder: Path) -> None:
    for path, text in _overlay_texts(folder, Plan()).items():
        write_text(path, text)


if __name__ == "__main__":
    write_generic_overlays(Path(sys.argv[1]))
