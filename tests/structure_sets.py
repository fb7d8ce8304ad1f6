"""Synthetic RTSTRUCTs, and an oracle for their voxels. They share no code with the package."""

import numpy as np
import pydicom
from matplotlib.path import Path as Polygon
from pydicom.uid import ImplicitVRLittleEndian, RTStructureSetStorage, generate_uid

from tests import cohorts
from tests.series import LPS, item


def square(x, y, width, height, z):
    """Round the voxels from (x, y) on, a little outside their centres."""
    xs, ys = (x - 0.4, x + width - 0.6), (y - 0.4, y + height - 0.6)
    return np.array([(xs[0], ys[0], z), (xs[1], ys[0], z), (xs[1], ys[1], z), (xs[0], ys[1], z)])


def squares(mask):
    """Of a mask that is one box."""
    (x, y, z), (last_x, last_y, last_z) = (f(np.argwhere(mask), axis=0) for f in (np.min, np.max))
    return [square(x, y, last_x - x + 1, last_y - y + 1, own) for own in range(z, last_z + 1)]


def write(path, rois, series=None, affine=cohorts.AFFINE, *, undefined_lengths=False):
    """``rois``: by name, contours in voxel indices; each may be a pair with its type."""
    first = pydicom.dcmread(next(series.iterdir())) if series else item(PatientID="")
    space = first.get("FrameOfReferenceUID", "1.2.3")
    drawn_on = [item(SeriesInstanceUID=first.SeriesInstanceUID)] if series else []

    def contour(own):
        kind, points = own if isinstance(own, tuple) else ("CLOSED_PLANAR", own)
        in_mm = np.c_[points, np.ones(len(points))] @ (LPS @ affine)[:3].T
        numbers = [f"{number:.6f}" for number in in_mm.ravel()]
        return item(
            ContourGeometricType=kind, NumberOfContourPoints=len(points), ContourData=numbers
        )

    numbered = [*zip(range(7, 99, 2), rois.items(), strict=False)]
    file = item(
        SOPClassUID=RTStructureSetStorage,
        SOPInstanceUID=generate_uid(),
        Modality="RTSTRUCT",
        PatientID=first.PatientID,
        ReferencedFrameOfReferenceSequence=[
            item(
                FrameOfReferenceUID=space,
                RTReferencedStudySequence=[item(RTReferencedSeriesSequence=drawn_on)],
            )
        ],
        StructureSetROISequence=[
            item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=space)
            for number, (name, _) in numbered
        ],
        ROIContourSequence=[
            item(ReferencedROINumber=number, ContourSequence=[*map(contour, contours)])
            for number, (_, contours) in numbered[::-1]
        ],
    )
    for element in file.iterall() if undefined_lengths else ():
        element.is_undefined_length = element.VR == "SQ"
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    file.save_as(path, enforce_file_format=True)
    return path


def inside(contours, shape, join=np.logical_xor):
    mask, centres = np.zeros(shape, bool), np.argwhere(np.ones(shape[:2]))
    for contour in contours:
        z, own = round(contour[0, 2]), Polygon(contour[:, :2]).contains_points(centres)
        mask[..., z] = join(mask[..., z], own.reshape(shape[:2]))
    return mask


def read(path, affine=cohorts.AFFINE):
    """By name, each ROI's contours in voxel indices."""
    file, to_grid = pydicom.dcmread(path), np.linalg.inv(LPS @ affine)
    return {
        roi.ROIName: [
            np.reshape(own.ContourData, (-1, 3)) @ to_grid[:3, :3].T + to_grid[:3, 3]
            for own in drawn.get("ContourSequence", [])
        ]
        for roi, drawn in zip(file.StructureSetROISequence, file.ROIContourSequence, strict=True)
    }


def awkward_mask(shape=cohorts.SHAPE):
    """A hole with an island that has a hole; corners that touch; single voxels; the edge; noise."""
    mask = np.zeros(shape, np.uint8)
    for ring in range(4):
        mask[2 + ring : 13 - ring, 3 + ring : 14 - ring, 1] = 1 - ring % 2
    mask[7, 8, 1] = 1
    mask[..., 2] = np.indices(shape[:2]).sum(axis=0) % 2
    mask[..., 3] = np.random.default_rng(0).random(shape[:2]) < 0.7
    mask[0, 0, 0] = mask[-1, -1, -1] = 1
    mask[5, 5, 5] = mask[5, 5, 7] = 1
    return mask
