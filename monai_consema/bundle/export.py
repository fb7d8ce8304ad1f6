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

from monai_consema.bundle.config_reader import BundleConfig
from monai_consema.bundle.export_checks import check_calibration, check_pipeline, check_weights
from monai_consema.bundle.exported_config import (
    exported_guarantee,
    grown_config,
    metadata_with_guarantee,
)
from monai_consema.bundle.folder import CONFIG_NAMES, BundleFolder
from monai_consema.bundle.overlay_content import OVERLAY_NAMES
from monai_consema.bundle.overlay_planning import plan_overlays
from monai_consema.bundle.save_step_detection import find_savers
from monai_consema.calibration.calibration import Calibration
from monai_consema.errors import BundleError, OutputError, error_context, warn
from monai_consema.files.atomic import atomic_folder
from monai_consema.files.config_escaping import as_argument
from monai_consema.messages import Message
from monai_consema.text import abbreviate

CALIBRATION_FILE = Path("models", "conformal.json")


@dataclass(frozen=True)
class ExportResult:
    """What to tell the user of a finished export."""

    guarantee: str
    notes: list[str]
    #: Runs the copy.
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
) -> ExportResult:
    """Write the copy to ``out``, whole or not at all. The bundle itself stays as it is."""
    calibration = Calibration.load(calibration_file)
    with error_context(Message(calibration_file, "cannot be exported")):
        check_calibration(calibration, group, spacing)
    with error_context(Message(bundle.config_file, "cannot be exported")):
        analysis = plan_overlays(bundle.config, bundle.metadata)
        run_id = bundle.run_id(analysis.plan.evaluator)
        savers = find_savers(bundle.config, analysis.pipeline)
        check_pipeline(bundle.config, analysis.pipeline, savers, len(calibration.labels))
        options = _transform_options(group, spacing)
        document = grown_config(bundle.config, analysis, savers.grow_at, calibration, options)
    guarantee = exported_guarantee(calibration, group)
    metadata = metadata_with_guarantee(bundle.metadata, calibration.for_group(group), guarantee)
    _check_destination(bundle.root, out, overwrite)
    if not trust_weights:
        check_weights(bundle.root, calibration)

    # Under the name that hosts look for, whichever config it came from.
    is_json = bundle.config_file.suffix.lower() == ".json"
    config_file = out / "configs" / ("inference.json" if is_json else "inference.yaml")
    copy = BundleFolder(out, config_file, BundleConfig(document, out), metadata)
    results = _result_folders(bundle)
    with atomic_folder(out) as folder:
        _copy(bundle.root, folder, results)
        _write_configs(copy, folder)
        calibration.save(folder / CALIBRATION_FILE)

    if not savers.saves_grown_mask:
        warn(
            Message(
                bundle.config_file,
                "has no SaveImaged for 'pred', so the masks are grown at the "
                "end of its postprocessing. Any file that an earlier step writes is not grown",
            )
        )
    notes = []
    if results:
        notes.append(f"Left out of the copy, as they hold results: {abbreviate(results)}.")
    if savers.saves_anything_else:
        notes.append("Only the mask under the key 'pred' is grown. Its other saved files are not.")
    if calibration.threshold is not None:
        notes.append(f"The masks grow from probabilities, made by {analysis.plan.activation}.")
    if calibration.family.needs_scan:
        notes.append(
            "Its margin follows the scan, which it reads from each image's file. A host that has "
            "no such file, as MONAI Deploy has none, stops with an error."
        )
    if calibration.quantities:
        notes.append(
            "It saves no intervals, but has them under the key 'pred_intervals'. The original "
            "bundle's inference overlay writes them to a file."
        )
    return ExportResult(guarantee, notes, copy.command(run_id, "NEW_IMAGES"))


def _transform_options(group: str | None, spacing: Any) -> dict[str, Any]:
    """Return the arguments that the user has given for ``ConformalDilationd``, for its config."""
    options = {}
    if group is not None:
        options["group"] = as_argument(group)
    if spacing is not None:
        options["spacing"] = spacing
    return options


def _write_configs(copy: BundleFolder, folder: Path) -> None:
    """Write the copy's config and metadata into ``folder``, in which the copy is being built."""
    texts = {
        "inference.json": json.dumps(copy.config.document, indent=2, default=str) + "\n",
        "metadata.json": json.dumps(copy.metadata, indent=2) + "\n",
    }
    if copy.config_file.suffix == ".json":
        config_text = texts["inference.json"]
    else:
        config_text = yaml.safe_dump(copy.config.document, sort_keys=False)
    configs = folder / "configs"
    configs.mkdir(exist_ok=True)
    # ASCII, because MONAI opens configs in the system's encoding.
    (configs / copy.config_file.name).write_text(config_text, "ascii")
    (configs / "metadata.json").write_text(texts["metadata.json"], "ascii")
    for archive in folder.glob("models/*.ts"):
        try:
            _replace_configs_in(archive, texts)
        except zipfile.BadZipFile as error:
            raise OutputError(Message(copy.root.resolve(), f"cannot be written: {error}")) from None


def _check_destination(root: Path, out: Path, overwrite: bool) -> None:
    """Check that ``out`` lies apart from the bundle, and is new, empty or an export to replace."""
    source, target = root.resolve(), out.resolve()
    if target.is_relative_to(source) or source.is_relative_to(target):
        raise OutputError(Message(out, f"the copy must lie apart from the bundle {root}"))
    if not os.path.lexists(out) or (out.is_dir() and not any(out.iterdir())):
        return
    is_earlier_export = False
    with suppress(BundleError):
        is_earlier_export = BundleFolder.read(out, None).is_exported
    if not is_earlier_export:
        raise OutputError(Message(out, "exists, and is no exported bundle. Choose a new folder"))
    if not overwrite:
        raise OutputError(Message(out, "exists already. Pass --overwrite to replace it"))


def _result_folders(bundle: BundleFolder) -> list[str]:
    """Return the folders in which runs have left patients' masks, which the copy leaves out.

    For example, ``"output_dir": "$@bundle_root + '/eval'"`` gives "eval".
    """
    stated = str(bundle.config.value(bundle.config.document.get("output_dir")))
    names = {"eval", "eval_conformal", *re.findall(r"@bundle_root\b[^'\"]*['\"]/?([\w-]+)", stated)}
    names -= {"configs", "models", "scripts", "docs"}
    return sorted(name for name in names if (bundle.root / name).is_dir())


def _copy(root: Path, folder: Path, results: list[str]) -> None:
    """Copy the bundle, but for its inference configs, overlays, results and hidden files.

    Links are followed and files are made writable, so that the copy can be moved and changed.
    """
    left_out = {root: results, root / "configs": [*CONFIG_NAMES, *OVERLAY_NAMES]}
    for place, folders, files in os.walk(root, followlinks=True, onerror=_raise):
        here = Path(place)
        unwanted = {"__pycache__", *left_out.get(here, ())}
        folders[:] = [name for name in folders if name not in unwanted and name[0] != "."]
        # A link back to a folder above would be copied over and over.
        above = [parent.resolve() for parent in (here, *here.parents)]
        folders[:] = [name for name in folders if (here / name).resolve() not in above]
        target = folder / here.relative_to(root)
        target.mkdir(exist_ok=True)
        for name in files:
            if name not in unwanted and name[0] != ".":
                shutil.copyfile(here / name, target / name)
                (target / name).chmod((here / name).stat().st_mode | 0o200)


def _raise(error: OSError) -> None:
    """Raise the error, which ``os.walk`` would otherwise pass over."""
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
