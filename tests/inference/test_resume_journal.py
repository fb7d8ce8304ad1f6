"""Whether --resume notices that a case's files have changed."""

import numpy as np
import SimpleITK

from tests import cohorts

HEADER = """ObjectType = Image
NDims = 3
DimSize = 22 18 10
ElementType = MET_UCHAR
ElementSpacing = 0.75 1 2.5
ElementDataFile = LIST
"""


def test_a_change_in_one_of_a_list_of_voxel_files(cli, calibration_file, tmp_path):
    new, out = tmp_path / "new", tmp_path / "out"
    new.mkdir()
    names = [f"case.{z}.raw" for z in range(cohorts.SHAPE[2])]
    (new / "case.mhd").write_text(HEADER + "\n".join(names) + "\n")

    def grown_from(pred):
        for z, name in enumerate(names):
            (new / name).write_bytes(pred[..., z].T.tobytes())
        cli("apply", calibration_file, new, "-o", out, "--format", "nifti", "--resume")
        return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(out / "case/1.nii.gz")).T

    pred = cohorts.pair(0)[0]
    moved = np.roll(pred, 12, axis=1)
    assert not grown_from(pred)[moved == 1].any()
    assert grown_from(moved)[moved == 1].all()
