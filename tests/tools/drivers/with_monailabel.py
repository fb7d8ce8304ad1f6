"""Runs a bundle as MONAI Label's server does, in this process."""

import json
import shutil
import sys

from monailabel.tasks.infer.bundle import BundleInferTask


def segment(bundle, images, outputs):
    task = BundleInferTask(bundle, conf={})
    assert task.is_valid()
    for image, output in zip(images, outputs, strict=True):
        written, _ = task({"image": image, "device": "cpu", "logging": "warning"})
        shutil.move(written, output)


if __name__ == "__main__":
    for arguments in json.loads(sys.argv[2]):
        globals()[sys.argv[1]](*arguments)
