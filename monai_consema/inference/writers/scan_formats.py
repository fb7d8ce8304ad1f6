"""The formats that cannot be written without the scans of a case."""

#: The formats that refer to a series.
OF_A_SERIES = ("dicom", "rtstruct")
NEEDS_SERIES = (
    "a DICOM-SEG or an RTSTRUCT refers to its source series: pass the folder of that with --images"
)
NEEDS_SCANS = "the format crop cuts the scans: pass their folder with --images"
