"""DICOM: segmentations, and the series that they refer to. The libraries load on first use."""

from monai_consema.io.formats.dicom.seg_reader import FORMAT

__all__ = ["FORMAT"]
