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


def write_series(
    folder, affine=cohorts.AFFINE, data=None, suffix=".dcm", patient="synthetic", **tags
):
    """The order of the files' names is not that of their slices."""
    data = np.zeros(cohorts.SHAPE) if data is None else data
    folder.mkdir(parents=True, exist_ok=True)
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
        image.update(tags)
        image.set_pixel_data(data[..., index].T.astype(np.uint16), "MONOCHROME2", 16)
        image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        image.save_as(folder / f"{number:03d}{suffix}", enforce_file_format=True)
    return folder


def item(**values):
    dataset = pydicom.Dataset()
    dataset.update(values)
    return dataset


def code(value, scheme, meaning, **more):
    return item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning, **more)


def slices_in(folder):
    return sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda s: s.ImagePositionPatient[2])


def _with_localizer(folder, same_series):
    first = slices_in(write_series(folder))[0]
    shared = ["StudyInstanceUID", "FrameOfReferenceUID", *["SeriesInstanceUID"] * same_series]
    tags = {name: first.get(name) for name in shared} | {"ImageType": ["DERIVED", "", "LOCALIZER"]}
    write_series(folder, AFFINES["sagittal"], np.zeros((9, 9, 1)), "-scout.dcm", **tags)


def _enhanced(folder):
    """One file, with the pixel size and the orientation in each of its frames."""
    slices = slices_in(write_series(folder))
    groups = {
        "PixelMeasuresSequence": "PixelSpacing",
        "PlaneOrientationSequence": "ImageOrientationPatient",
        "PlanePositionSequence": "ImagePositionPatient",
    }
    image = slices[0]
    image.PerFrameFunctionalGroupsSequence = [
        item(**{group: [item(**{name: one.get(name)})] for group, name in groups.items()})
        for one in slices
    ]
    for name in groups.values():
        delattr(image, name)
    image.SOPClassUID = pydicom.uid.EnhancedCTImageStorage
    image.set_pixel_data(np.zeros(cohorts.SHAPE[::-1], np.uint16), "MONOCHROME2", 16)
    for path in list(folder.iterdir()):
        path.unlink()
    image.save_as(folder / "all", enforce_file_format=True)


#: Within 64 characters, but not within 64 bytes of UTF-8.
RUSSIAN = "Череп " * 9 + "!"


def _tagged(**tags):
    def write(folder):
        # Some of these values are invalid on purpose.
        with pydicom.config.disable_value_validation():
            return write_series(folder, **tags)

    return write


#: Each writes a series on the plain grid, as scanners and anonymisers leave them.
QUIRKS = {
    "stale spacing": _tagged(SpacingBetweenSlices=5, SliceThickness=5),
    "negative spacing": _tagged(SpacingBetweenSlices=-2.5),
    "no thickness": _tagged(SliceThickness=None),
    "anonymised": _tagged(
        PatientBirthDate="00000000",
        PatientSex="U",
        PatientAge="ANON",
        StudyDate="19001300",
        StudyTime="999999",
        StudyID="anonymised-0123456789",
    ),
    "latin 1": _tagged(
        SpecificCharacterSet="ISO_IR 100",
        PatientName="Synthétique^Zoë",
        ProcedureCodeSequence=[code("1", "99LOCAL", "Schädel")],
    ),
    "cyrillic": _tagged(
        SpecificCharacterSet="ISO_IR 144", ProcedureCodeSequence=[code("1", "99LOCAL", RUSSIAN)]
    ),
    "localizer inside": lambda folder: _with_localizer(folder, True),
    "localizer beside": lambda folder: _with_localizer(folder, False),
    "enhanced": _enhanced,
}
