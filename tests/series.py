"""Synthetic DICOM series, in any orientation."""

import numpy as np
import pydicom
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid
from scipy.spatial.transform import Rotation

from tests import cohorts

LPS = np.diag([-1, -1, 1, 1])


def turned(*degrees, flips=(1, 1, 1)):
    affine = cohorts.AFFINE @ np.diag([*flips, 1])
    affine[:3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() @ affine[:3]
    return affine


AFFINES = {
    "plain": cohorts.AFFINE,
    "flipped": turned(0, 0, 0, flips=(-1, 1, 1)),
    "oblique": turned(20, -10, 35),
    "sagittal": turned(90, 0, 90, flips=(1, 1, -1)),
}


def write_series(folder, affine=cohorts.AFFINE, data=None, ending=".dcm", patient="synthetic"):
    """The order of the files' names is not that of their slices."""
    data = np.zeros(cohorts.SHAPE) if data is None else data
    folder.mkdir(parents=True)
    lps = LPS @ affine
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    shared = {
        name: generate_uid()
        for name in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
    }

    def decimals(numbers):
        return [f"{number:.6f}" for number in np.ravel(numbers)]

    for number, index in enumerate(np.random.default_rng(0).permutation(data.shape[2])):
        image = pydicom.Dataset()
        image.update(
            shared
            | {
                "SOPClassUID": CTImageStorage,
                "SOPInstanceUID": generate_uid(),
                "Modality": "CT",
                "PatientID": patient,
            }
        )
        image.ImagePositionPatient = decimals((lps @ [0, 0, index, 1])[:3])
        image.ImageOrientationPatient = decimals((lps[:3, :2] / spacing[:2]).T)
        image.PixelSpacing, image.SliceThickness = decimals(spacing[1::-1]), 1
        image.set_pixel_data(data[..., index].T.astype(np.uint16), "MONOCHROME2", 16)
        image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        image.save_as(folder / f"{number:03d}{ending}", enforce_file_format=True)
    return folder
