"""The command ``bundle``: add overlays to a MONAI bundle, or export a copy that needs none."""

from __future__ import annotations

from argparse import Namespace

from monai_consema.bundle.export import CALIBRATION_FILE, export_bundle
from monai_consema.bundle.folder import BundleFolder
from monai_consema.bundle.overlay_files import write_overlays
from monai_consema.cli.inputs import spacing_from
from monai_consema.cli.output_checks import print_written
from monai_consema.cli.text import guarantee_text, paragraph
from monai_consema.errors import BundleError, SettingsError
from monai_consema.messages import Message
from monai_consema.morphology.element_parsing import parse_spacing

_ONLY_FOR_EXPORT = ("calibration", "in_group", "spacing", "trust_weights")


def run_bundle(args: Namespace) -> None:
    """Write a bundle's overlays or, with ``--export``, a copy that grows its masks."""
    bundle = BundleFolder.read(args.bundle, args.config)
    if bundle.is_exported:
        raise BundleError(
            Message(
                args.bundle, "already grows its masks. Use the bundle that it was exported from"
            )
        )
    if args.export:
        _export(bundle, args)
    else:
        _add_overlays(bundle, args)


def _add_overlays(bundle: BundleFolder, args: Namespace) -> None:
    """Write the overlays, and print the commands that calibrate and segment with them."""
    for name in _ONLY_FOR_EXPORT:
        if getattr(args, name):
            raise SettingsError(f"--{name.replace('_', '-')} goes with --export OUT")
    overlays = write_overlays(bundle, overwrite=args.overwrite, instances=args.instances)
    print_written(overlays.written)
    for note in overlays.notes:
        print(paragraph(note))
    print("\nCalibrate, on labelled cases that the model was not trained on:\n")
    print(f"  {overlays.calibrate_command}\n\nThen segment new images:\n")
    print(f"  {overlays.inference_command}\n")
    for_hosts = (
        "MONAI Label and MONAI Deploy read no overlay, and would return masks that were never "
        "grown."
    )
    if not overlays.is_for_instances:
        for_hosts += " For them, run this command again with --export OUT, once it is calibrated."
    print(paragraph(for_hosts))


def _export(bundle: BundleFolder, args: Namespace) -> None:
    """Write the copy, and print its guarantee and the command that runs it."""
    if args.instances:
        raise SettingsError("--instances goes with the overlays, and not with --export")
    if args.spacing:
        # The copy would only refuse a bad one when it is run.
        parse_spacing(args.spacing, len(args.spacing))
    exported = export_bundle(
        bundle,
        args.export,
        args.calibration or bundle.root / CALIBRATION_FILE,
        group=args.in_group,
        spacing=spacing_from(args),
        trust_weights=args.trust_weights,
        overwrite=args.overwrite,
    )
    print(
        paragraph(
            f"Wrote {args.export}. Its postprocessing grows 'pred' into a label map, also in MONAI "
            "Label and MONAI Deploy. It needs monai-consema wherever it runs."
        )
    )
    for note in exported.notes:
        print(paragraph(note))
    print(guarantee_text(exported.guarantee))
    print(f"\nSegment new images:\n\n  {exported.command}")
