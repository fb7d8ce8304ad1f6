"""3D Slicer's own writer and reader of segmentations. Masks come and go as .npz, x first."""

import json
import sys

import numpy as np
import slicer
import vtk
from vtk.util import numpy_support

SCENE, LOGIC = slicer.vtkMRMLScene(), slicer.vtkSlicerSegmentationsModuleLogic()
LOGIC.SetMRMLScene(SCENE)


def image_of(data, affine):
    image, matrix = slicer.vtkOrientedImageData(), vtk.vtkMatrix4x4()
    matrix.DeepCopy(np.ravel(affine).tolist())
    image.SetDimensions(data.shape)
    image.SetImageToWorldMatrix(matrix)
    image.GetPointData().SetScalars(numpy_support.numpy_to_vtk(data.ravel("F"), deep=True))
    return image


def storage_for(path):
    storage = SCENE.AddNewNodeByClass("vtkMRMLSegmentationStorageNode")
    storage.SetFileName(path)
    return storage


def write(path, masks, shape, affine, crop):
    node = SCENE.AddNewNodeByClass("vtkMRMLSegmentationNode")
    blank = image_of(np.zeros(shape, np.uint8), affine)
    geometry = slicer.vtkSegmentationConverter.SerializeImageGeometry(blank)
    node.GetSegmentation().SetConversionParameter("Reference image geometry", geometry)
    for name, mask in np.load(masks).items():
        segment = node.GetSegmentation().AddEmptySegment("", name)
        if mask.any():
            LOGIC.SetBinaryLabelmapToSegment(image_of(mask.astype(np.uint8), affine), node, segment)
    storage = storage_for(path)
    storage.SetCropToMinimumExtent(crop)
    assert storage.WriteData(node)


def read(path, masks, shape, affine, saved_again):
    node = SCENE.AddNewNodeByClass("vtkMRMLSegmentationNode")
    assert storage_for(path).ReadData(node)
    segmentation, grid, found = node.GetSegmentation(), image_of(np.zeros(shape, "u1"), affine), {}
    for index in range(segmentation.GetNumberOfSegments()):
        own, placed = slicer.vtkOrientedImageData(), slicer.vtkOrientedImageData()
        node.GetBinaryLabelmapRepresentation(segmentation.GetNthSegmentID(index), own)
        mask = np.zeros(shape, bool)
        if not own.IsEmpty():
            resample = slicer.vtkOrientedImageDataResample
            assert resample.ResampleOrientedImageToReferenceOrientedImage(own, grid, placed)
            voxels = numpy_support.vtk_to_numpy(placed.GetPointData().GetScalars())
            mask = voxels.reshape(shape, order="F") > 0
        found[segmentation.GetNthSegment(index).GetName()] = mask
    np.savez(masks, **found)
    assert storage_for(saved_again).WriteData(node)


for arguments in json.loads(sys.argv[2]):
    globals()[sys.argv[1]](*arguments)
