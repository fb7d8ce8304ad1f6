"""Loading a case from its manifest row. Files, tensors and arrays all come in this way."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from monai_consema.data.alignment import on_grid_of
from monai_consema.data.case import Case, make_case
from monai_consema.data.channel_layout import may_be_2d_channels
from monai_consema.data.multipart_segmentations import as_probabilities, with_full_names
from monai_consema.data.raw_image import Encoding, Part, RawImage, no_voxels
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.to_segmentation import to_segmentation, without_ignored_values
from monai_consema.dataset.loading.declared_values import undeclared_values
from monai_consema.dataset.loading.name_checks import (
    check_names_agree,
    check_organs,
    named_after_its_file,
)
from monai_consema.dataset.loading.other_output import with_other_output
from monai_consema.dataset.loading.placement import with_affine_caveat
from monai_consema.dataset.loading.scan_loader import read_intensities
from monai_consema.dataset.loading.tensor_label_names import with_names_from_file
from monai_consema.dataset.manifest import (
    ChannelFirst,
    ManifestRow,
    Scan,
    StructureFiles,
    paths_of,
    unwrapped,
)
from monai_consema.dataset.manifest_rows import check_not_a_member, files_of
from monai_consema.dataset.tensors.conversion import from_memory
from monai_consema.dataset.tensors.metadata import is_grown, is_meta_tensor
from monai_consema.dataset.tensors.resampling_detection import was_cropped
from monai_consema.errors import ConsemaError, MaskError, collecting_warnings
from monai_consema.formats import format_of, nnunet, nnunet_probabilities, read_file, scan_grid
from monai_consema.formats.dicom.frame_geometry import is_structure_set
from monai_consema.formats.dicom.references import check_one_scan
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.dicom.uneven_series import grid_for_masks
from monai_consema.messages import Message


def load_case(row: ManifestRow, plan: ReadPlan) -> Case:
    """Read a row's masks, check that they belong together, and align them on one grid."""
    check_names_agree(row, plan)
    if not plan.members_are_folds:
        check_not_a_member(row)
    others = [path for source in (row.truth, *row.members) for path in paths_of(source)]
    check_one_scan(paths_of(row.pred), others, row.image)

    def named(source: Any, mask: RawImage, plan: ReadPlan, other: Any = None) -> RawImage:
        for file in files_of(source) if mask.in_memory else ():
            mask = with_names_from_file(file, mask, plan, row.file_names, files_of(other))
        if plan.resample:
            mask = with_affine_caveat(source, mask)
        mask = with_full_names(mask, plan.structures)
        check_organs(mask, plan, row.file_names)
        return named_after_its_file(mask, source, plan, row.file_names)

    pred, truth = named(row.pred, open_prediction(row, plan), plan, row.truth), None
    scan = scan_to_resample_onto(row) if plan.resample else None
    if row.truth is not None:
        # A DICOM mask is read onto this grid, and a ground truth is never resampled.
        truth_grid = scan if plan.resample else pred.without_voxels()
        truth = open_mask(row.truth, "truth", grid=truth_grid)
        truth = named(row.truth, truth, plan.for_truth(), row.pred)
        nnunet_probabilities.check_orientation(paths_of(row.pred), truth)
    case = replace(make_case(pred, truth, plan, scan), doubt=row.doubt)
    del pred, truth
    case = replace(case, truth_is_cut=_crop_has_cut_truth(row.truth, case, plan.for_truth()))
    case = replace(case, undeclared=undeclared_values(row, case, plan))
    if row.has_scan:
        case = replace(case, read_scan=cache(partial(read_intensities, row, case.frame, plan)))
    case = replace(case, is_grown=is_grown(unwrapped(row.pred)))
    case = with_other_output(load_case, case, row, plan)
    members = (
        named(source, open_mask(source, "member", grid=case.frame), plan) for source in row.members
    )
    return case.with_members(members, plan)


def _crop_has_cut_truth(source: Any, case: Case, plan: ReadPlan) -> bool:
    """Return whether a truth in memory was cropped, and holds less than the file it came from."""
    tensor = unwrapped(source)
    if case.truth is None or case.truth_resampled_by or not is_meta_tensor(tensor):
        return False
    if not (files_of(source) and was_cropped(tensor)):
        return False
    try:
        with collecting_warnings():
            file, _ = without_ignored_values(read_file(files_of(source)[0]), plan)
            whole = to_segmentation(file, plan.without_stated_channels(), is_truth=True)
    except ConsemaError:
        return False
    return case.truth.foreground().count < whole.foreground().count


def needs_grid(source: Any) -> bool:
    """Return whether a mask is read onto another file's grid, as a DICOM mask is."""
    return any((found := format_of(path.name)) and found.read_onto for path in paths_of(source))


def has_contours(source: Any) -> bool:
    """Return whether a mask is an RTSTRUCT."""
    return any(map(is_structure_set, paths_of(source)))


def open_prediction(row: ManifestRow, plan: ReadPlan) -> RawImage:
    """Read a row's prediction, on the whole grid of its scan if it has one.

    It comes with the probabilities that lie beside it, if they are wanted. One that is to be
    resampled stays on its own grid.
    """
    grid = None
    if isinstance(row.image, Series) and not plan.resample:
        wanted_rois = plan.structures | plan.for_truth().structures
        grid = grid_for_masks(row.image, paths_of(row.pred), paths_of(row.truth), wanted_rois)
    elif row.image:
        grid = _grid_of_scan(row.image)
    contour_grid = grid
    if not grid and row.truth is not None and has_contours(row.pred) and not needs_grid(row.truth):
        contour_grid = open_mask(row.truth, "truth", voxels=False)
    mask = open_mask(row.pred, "prediction", grid=contour_grid)
    if plan.options.channels and mask.in_memory and _is_plain_array(row.pred):
        _check_channels_are_not_meant(mask, plan)
    wanted = plan.needs_probabilities or plan.prefers_probabilities
    if mask.parts:
        mask = as_probabilities(mask, plan) if wanted else mask
    elif paths_of(row.pred):
        mask = nnunet_probabilities.with_probabilities(mask, Path(row.pred), plan, wanted=wanted)
    if not grid or mask.kind != "volume" or plan.resample:
        return mask
    return replace(on_grid_of(mask, grid), series=grid.series)


def scan_to_resample_onto(row: ManifestRow) -> RawImage | None:
    """Return the grid of a row's scan, as resampling takes it, or None if the row has no scan."""
    if row.image is None:
        return None
    return with_affine_caveat(row.image, _grid_of_scan(row.image))


def _grid_of_scan(scan: Scan) -> RawImage:
    """Read the grid of a scan's file or series, without its voxels."""
    return scan.read(False) if isinstance(scan, Series) else scan_grid(scan)


def _is_plain_array(source: Any) -> bool:
    """Return whether a mask in memory comes from no MONAI pipeline, and so has no channel axis."""
    return not (isinstance(source, ChannelFirst) or is_meta_tensor(source))


def _check_channels_are_not_meant(plain: RawImage, plan: ReadPlan) -> None:
    if may_be_2d_channels(plain.data[0], plan.labels):
        raise MaskError(
            Message(
                plain.name,
                f"is a plain array of shape {plain.shape}, which has no channel axis and "
                "would be read as a volume, but channels= is given. If it holds the channels of a "
                "2D image, pass it as a MetaTensor. If it is a volume, leave channels= out",
            )
        )


def open_mask(
    source: Any, name: str, *, voxels: bool = True, grid: RawImage | None = None
) -> RawImage:
    """Read a mask from its files, or wrap one that is in memory.

    ``name`` is what errors call a mask in memory, and ``grid`` is that of the case's other files.
    """
    if isinstance(source, StructureFiles):
        return _open_structures(source, grid)
    if isinstance(source, ChannelFirst):
        return from_memory(source.data, source.name, channel_first=True, reversing=source.reversing)
    if not paths_of(source):
        return from_memory(source, name, channel_first=is_meta_tensor(source))
    return nnunet.with_declared_names(
        read_file(Path(source), voxels=voxels, grid=grid), Path(source)
    )


def _open_structures(source: StructureFiles, grid: RawImage | None) -> RawImage:
    """Open a file for each structure as one mask, on the grid of the largest file.

    The voxels are read later, one file at a time.
    """
    headers = [read_file(path, voxels=False, grid=grid) for path in paths_of(source)]
    largest = max(headers, key=lambda header: math.prod(header.shape))
    if grid and needs_grid(source):
        largest = replace(grid, encoding=Encoding(), cropped=False)
    parts = tuple(
        Part({name: None} if name else {}, partial(read_file, path, grid=grid))
        for name, path in source.files
    )
    data = no_voxels((1, *largest.shape))
    return replace(largest, name=str(source), data=data, parts=parts, names=None, colour=None)
