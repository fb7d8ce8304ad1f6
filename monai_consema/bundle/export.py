"""Writing a copy of a calibrated bundle that grows its masks without an overlay."""

from __future__ import annotations

import json
import os
import re
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from monai_consema.bundle.config import BundleConfig
from monai_consema.bundle.exported_config import (
    check_can_travel,
    grown_config,
    metadata_with_guarantee,
    saves_anything_else,
    saves_grown_mask,
)
from monai_consema.bundle.folder import CONFIG_NAMES, GUARANTEE_KEY, BundleFolder
from monai_consema.bundle.overlays import OVERLAY_NAMES
from monai_consema.bundle.planning import plan_overlays, read_pipeline
from monai_consema.errors import BundleError, OutputError, blaming, some, warn
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.config_text import as_argument, unescaped
from monai_consema.io.writing.atomic import atomic_folder

CALIBRATION_FILE = Path("models", "conformal.json")
#: The weights that MONAI Label and MONAI Deploy load.
_WEIGHTS = ("model.pt", "model.ts")


@dataclass(frozen=True)
class Exported:
    guarantee: str
    notes: list[str]
    command: str


def export_bundle(
    bundle: BundleFolder,
    out: Path,
    calibration_file: Path,
    *,
    group: str | None,
    spacing: Any,
    trust_weights: bool,
    overwrite: bool,
) -> Exported:
    """Write the copy to ``out``, whole or not at all. The bundle itself stays as it is."""
    calibration = Calibration.load(calibration_file)
    with blaming(f"{calibration_file}: cannot be exported"):
        check_can_travel(calibration, group, spacing)
    options = {"group": group and as_argument(group), "spacing": spacing}
    with blaming(f"{bundle.config_file}: cannot be exported"):
        pipeline = read_pipeline(bundle.config)
        plan, _ = plan_overlays(bundle.config, bundle.metadata)
        run_id = bundle.run_id(plan.evaluator)
        given = {name: value for name, value in options.items() if value is not None}
        document = grown_config(bundle.config, pipeline, plan, calibration, given)
    metadata = metadata_with_guarantee(bundle.metadata, calibration, group)
    _check_destination(bundle.root, out, overwrite)
    if not trust_weights:
        _check_weights(bundle.root, calibration)

    # Under the name that hosts look for, whichever config it came from.
    is_json = bundle.config_file.suffix.lower() == ".json"
    config_name = Path("configs", "inference.json" if is_json else "inference.yaml")
    # ASCII, because MONAI opens configs in the system's encoding.
    texts = {
        "inference.json": json.dumps(document, indent=2, default=str) + "\n",
        "metadata.json": json.dumps(metadata, indent=2) + "\n",
    }
    results = _result_folders(bundle)
    with atomic_folder(out) as folder:
        _copy(bundle.root, folder, results)
        (folder / "configs").mkdir(exist_ok=True)
        config_text = (
            texts["inference.json"] if is_json else yaml.safe_dump(document, sort_keys=False)
        )
        (folder / config_name).write_text(config_text, "ascii")
        (folder / "configs/metadata.json").write_text(texts["metadata.json"], "ascii")
        calibration.save(folder / CALIBRATION_FILE)
        for archive in folder.glob("models/*.ts"):
            try:
                _replace_configs_in(archive, texts)
            except zipfile.BadZipFile as error:
                raise OutputError(f"{out.resolve()}: cannot be written: {error}") from None

    if not saves_grown_mask(bundle.config, pipeline):
        warn(
            f"{bundle.config_file}: has no SaveImaged for 'pred', so the masks are grown at the "
            "end of its postprocessing. Any file that an earlier step writes is not grown"
        )
    notes = []
    if results:
        notes.append(f"Left out of the copy, as they hold results: {some(results)}.")
    if saves_anything_else(bundle.config, pipeline):
        notes.append("Only the mask under the key 'pred' is grown. Its other saved files are not.")
    if calibration.threshold is not None:
        notes.append(f"The masks grow from probabilities, made by {plan.activation}.")
    copy = BundleFolder(out, out / config_name, BundleConfig(document, out), metadata)
    guarantee = unescaped(metadata[GUARANTEE_KEY]["guarantee"])
    return Exported(guarantee, notes, copy.command(run_id, "NEW_IMAGES"))


def _check_weights(root: Path, calibration: Calibration) -> None:
    """Hosts run no handlers, so this is the last chance to see that the weights have changed."""
    files = [path for name in _WEIGHTS if (path := root / "models" / name).is_file()]
    if calibration.weights_sha256 is None or not files:
        cause = "the calibration records no weights" if files else "there is no models/model.pt"
        warn(f"{cause}, so it cannot be checked that the margin is for this bundle's model")
        return
    # Imported here, so that writing overlays never waits for torch.
    from monai_consema.handlers.weights import hashes_in_checkpoint

    for path in files:
        if calibration.weights_sha256 not in hashes_in_checkpoint(path):
            raise BundleError(
                f"{path}: does not hold the weights that were calibrated, or cannot be read, and a "
                "margin holds for one model only. Calibrate again. If it is the same model, saved "
                "in another way, pass --trust-weights"
            )


def _check_destination(root: Path, out: Path, overwrite: bool) -> None:
    source, target = root.resolve(), out.resolve()
    if target.is_relative_to(source) or source.is_relative_to(target):
        raise OutputError(f"{out}: the copy must lie apart from the bundle {root}")
    if not os.path.lexists(out) or (out.is_dir() and not any(out.iterdir())):
        return
    is_earlier_export = False
    with suppress(BundleError):
        is_earlier_export = BundleFolder.read(out, None).is_exported
    if not is_earlier_export:
        raise OutputError(f"{out}: exists, and is no exported bundle. Choose a new folder")
    if not overwrite:
        raise OutputError(f"{out}: exists already. Pass --overwrite to replace it")


def _result_folders(bundle: BundleFolder) -> list[str]:
    """Return the folders in which runs have left patients' masks, which must not travel.

    For example, ``"output_dir": "$@bundle_root + '/eval'"`` gives "eval".
    """
    stated = str(bundle.config.value(bundle.config.document.get("output_dir")))
    names = {"eval", "eval_conformal", *re.findall(r"@bundle_root\b[^'\"]*['\"]/?([\w-]+)", stated)}
    names -= {"configs", "models", "scripts", "docs"}
    return sorted(name for name in names if (bundle.root / name).is_dir())


def _copy(root: Path, folder: Path, results: list[str]) -> None:
    """Copy what links lead to, and leave it writable, so that the copy can go anywhere."""
    left_out = {root: results, root / "configs": [*CONFIG_NAMES, *OVERLAY_NAMES]}
    for place, folders, files in os.walk(root, followlinks=True, onerror=_raise):
        here = Path(place)
        unwanted = {"__pycache__", *left_out.get(here, ())}
        folders[:] = [name for name in folders if name not in unwanted and name[0] != "."]
        target = folder / here.relative_to(root)
        target.mkdir(exist_ok=True)
        for name in files:
            if name not in unwanted and name[0] != ".":
                shutil.copyfile(here / name, target / name)
                (target / name).chmod((here / name).stat().st_mode | 0o200)


def _raise(error: OSError) -> None:
    raise error


def _replace_configs_in(archive: Path, texts: Mapping[str, str]) -> None:
    """Update the configs that ``ckpt_export`` has put into a TorchScript file.

    MONAI Deploy reads those, so the old ones would give masks that were never grown.
    """
    if not zipfile.is_zipfile(archive):
        return
    rewritten = archive.with_name(f".{archive.name}")
    with zipfile.ZipFile(archive) as old, zipfile.ZipFile(rewritten, "w") as new:
        for entry in old.infolist():
            name = entry.filename.partition("/extra/")[2]
            new.writestr(entry, texts[name] if name in texts else old.read(entry))
    rewritten.replace(archive)
