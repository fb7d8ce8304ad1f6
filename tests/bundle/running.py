"""Running the commands that ``monai-consema bundle`` prints."""

import shlex
import subprocess
import sys

import fire
from monai.bundle import scripts


def printed_commands(output, images, labels, new_images=None):
    places = {
        "CALIBRATION_IMAGES": images,
        "LABEL_FOLDER": labels,
        "NEW_IMAGES": new_images or images,
    }
    lines = [
        line for line in output.splitlines() if line.startswith("  python -m monai.bundle run")
    ]
    return [[str(places.get(word, word)) for word in shlex.split(line)[4:]] for line in lines]


def run_process(arguments):
    command = [sys.executable, "-m", "monai.bundle", "run", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result


def run_here(arguments):
    """What ``python -m monai.bundle run`` does, without the seconds that importing MONAI takes."""
    fire.Fire(scripts.run, [*map(str, arguments)])
