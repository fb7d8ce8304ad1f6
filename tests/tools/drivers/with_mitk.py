"""MITK's own writer and reader of segmentations. Label maps come and go as .npy, x first."""

import json
import sys

import mitk
import numpy as np


def write(path, groups, spacing, origin):
    """Each group is the file of its label map, and the value of each name."""

    def image_of(file):
        data = np.ascontiguousarray(np.load(file).T, np.uint16)
        return mitk.Image.from_numpy(data, spacing=spacing, origin=origin)

    segmentation = mitk.MultiLabelSegmentation(image_of(groups[0][0]))
    for index, (file, values) in enumerate(groups):
        if index:
            segmentation.add_group()
        for name, value in values.items():
            assert segmentation.add_label(mitk.Label(value, name), index).value == value
        segmentation.update_group_image(index, image_of(file), 0)
    segmentation.save(path)


def read(path, result):
    segmentation = mitk.MultiLabelSegmentation(path)
    np.savez(
        result,
        voxels=np.array(segmentation.get_group_image(0).as_numpy()).T,
        spacing=list(segmentation.spacing),
        origin=list(segmentation.origin),
        names=[label.name for label in segmentation.labels],
    )


for arguments in json.loads(sys.argv[2]):
    globals()[sys.argv[1]](*arguments)
