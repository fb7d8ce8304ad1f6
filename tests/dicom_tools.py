"""dcmqi's writer and reader of DICOM-SEG, and dicom3tools' validator."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK

from tests import cohorts

DCIODVFY = Path(__file__).parents[1] / ".venv-dicom3tools/usr/bin/dciodvfy"


def errors_in(path, kind="Segmentation"):
    if not DCIODVFY.exists():
        pytest.skip("dicom3tools is not unpacked: run make test-tools")
    said = subprocess.run([DCIODVFY, path], capture_output=True).stderr.decode("latin1")
    assert kind in said.splitlines()
    return [line for line in said.splitlines() if "Error" in line]


def dcmqi(program, *arguments):
    subprocess.run(
        [Path(sys.executable).with_name(program), *arguments], check=True, capture_output=True
    )


def on_grid(image, reference):
    grid = SimpleITK.ReadImage(reference)
    resampled = SimpleITK.Resample(image, grid, interpolator=SimpleITK.sitkNearestNeighbor)
    assert np.count_nonzero(SimpleITK.GetArrayFromImage(resampled)) == np.count_nonzero(
        SimpleITK.GetArrayFromImage(image)
    )
    return SimpleITK.GetArrayFromImage(resampled).T


def read_dicom(path, reference, *only):
    """Each segment, or ``only`` some, by its name, on the grid of ``reference``."""
    out = path.with_name(f".{path.stem}")
    out.mkdir()
    dcmqi("segimage2itkimage", "--inputDICOM", path, "--outputDirectory", out, "-p", "s")
    names = {
        item.SegmentNumber: item.SegmentLabel for item in pydicom.dcmread(path).SegmentSequence
    }
    return {
        name: on_grid(SimpleITK.ReadImage(out / f"s-{number}.nrrd"), reference) > 0
        for number, name in names.items()
        if name in (only or names.values())
    }


def foreign_segmentation(path, mask, series, affine=cohorts.AFFINE):
    """By dcmqi, which leaves empty slices out."""
    code = {"CodeValue": "85756007", "CodingSchemeDesignator": "SCT", "CodeMeaning": "Tissue"}
    segments = [
        {
            "labelID": value,
            "SegmentLabel": name,
            "SegmentDescription": name,
            "SegmentAlgorithmType": "MANUAL",
            "SegmentedPropertyCategoryCodeSequence": code,
            "SegmentedPropertyTypeCodeSequence": code,
        }
        for name, value in (("tail", 2), ("head", 1))
    ]
    meta = {
        "ContentCreatorName": "synthetic",
        "SeriesDescription": "synthetic",
        "SeriesNumber": "2",
        "InstanceNumber": "1",
        "segmentAttributes": [segments],
    }
    Path("meta.json").write_text(json.dumps(meta))
    path.parent.mkdir(exist_ok=True)
    image = cohorts.save(Path("mask.nii.gz"), mask.astype(np.int16), affine)
    dcmqi(
        "itkimage2segimage",
        "--inputImageList",
        image,
        "--inputDICOMDirectory",
        series,
        "--inputMetadata",
        "meta.json",
        "--outputDICOM",
        path,
    )
    return path
