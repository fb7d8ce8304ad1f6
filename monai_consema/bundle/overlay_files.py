"""Writing a bundle's overlays, and the commands that run them."""

from __future__ import annotations

import json
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from monai_consema.bundle.config import BundleConfig, read_document
from monai_consema.bundle.overlays import Plan, calibrate_overlay, inference_overlay
from monai_consema.bundle.planning import plan_overlays
from monai_consema.errors import BundleError, blaming
from monai_consema.io.writing.atomic import check_outputs, write_text

_CONFIG_NAMES = ("inference.json", "inference.yaml", "inference.yml")


@dataclass(frozen=True)
class WrittenOverlays:
    written: list[Path]
    notes: list[str]
    calibrate_command: str
    inference_command: str


def _overlay_texts(folder: Path, plan: Plan) -> dict[Path, str]:
    overlays = {"calibrate": calibrate_overlay(plan), "inference": inference_overlay(plan)}
    # ASCII, because MONAI opens configs in the system's encoding.
    return {
        folder / f"conformal_{name}.json": json.dumps(overlay, indent=2) + "\n"
        for name, overlay in overlays.items()
    }


def write_overlays(root: Path, config_file: Path | None, *, overwrite: bool) -> WrittenOverlays:
    folder = root / "configs"
    candidates = [config_file] if config_file else [folder / name for name in _CONFIG_NAMES]
    source = next((path for path in candidates if path.is_file()), None)
    if source is None:
        raise BundleError(
            f"{root}: has no inference config: looked for {', '.join(map(str, candidates))}"
        )
    config = BundleConfig(read_document(source), root)
    meta_file = folder / "metadata.json"
    metadata = read_document(meta_file) if meta_file.is_file() else {}
    with blaming(f"{source}: cannot be made conformal"):
        plan, notes = plan_overlays(config, metadata)
        run_id = _run_id(config, plan.evaluator)

    texts = _overlay_texts(folder, plan)
    changed = [
        p for p, text in texts.items() if not (p.is_file() and p.read_bytes() == text.encode())
    ]
    check_outputs(changed, [source, meta_file], overwrite=overwrite)
    for path in changed:
        write_text(path, texts[path])

    def command(overlay: Path, images: str, *more: str) -> str:
        words = ["python", "-m", "monai.bundle", "run", *["--run_id", run_id] * (run_id != "run")]
        words += ["--bundle_root", str(root), *["--meta_file", str(meta_file)] * bool(metadata)]
        words += ["--dataset_dir", images] * ("dataset_dir" in config.document)
        files = json.dumps([str(source), str(overlay)], ensure_ascii=False)
        return shlex.join([*words, "--config_file", files, *more])

    if "dataset_dir" not in config.document:
        notes.append("Point the bundle at the right images each time, through its own keys.")
    calibrating, inferring = texts
    return WrittenOverlays(
        changed,
        notes if changed else ["The overlays are already up to date.", *notes],
        command(calibrating, "CALIBRATION_IMAGES", "--conformal_truth", "LABEL_FOLDER"),
        command(inferring, "NEW_IMAGES"),
    )


def _run_id(config: BundleConfig, evaluator_id: str) -> str:
    running = [
        key for key, value in config.document.items() if f"@{evaluator_id}.run(" in str(value)
    ]
    if "run" not in config.document and not running:
        raise BundleError(f"none of its keys runs the evaluator ($@{evaluator_id}.run())")
    return "run" if "run" in config.document else running[0]


def write_generic_overlays(folder: Path) -> None:
    for path, text in _overlay_texts(folder, Plan()).items():
        write_text(path, text)


if __name__ == "__main__":
    write_generic_overlays(Path(sys.argv[1]))
