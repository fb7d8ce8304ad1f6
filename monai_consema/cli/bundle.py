"""The command bundle."""

from __future__ import annotations

from argparse import Namespace

from monai_consema.bundle.overlay_files import write_overlays
from monai_consema.cli.outputs import say_written
from monai_consema.cli.text import paragraph


def run_bundle(args: Namespace) -> None:
    overlays = write_overlays(args.bundle, args.config, overwrite=args.overwrite)
    say_written(overlays.written)
    for note in overlays.notes:
        print(paragraph(note))
    print("\nCalibrate, on labelled cases that the model was not trained on:\n")
    print(f"  {overlays.calibrate_command}\n\nThen segment new images:\n")
    print(f"  {overlays.inference_command}")
