# Segments a folder of scans, and saves each mask grown by its calibrated margins.
# The scans are synthetic, and the model was trained and calibrated on others of their kind.
#
#   make demo
#   B=configs/example_bundle
#   python -m monai.bundle run --bundle_root $B --config_file $B/configs/inference.yaml

imports:
  - $import glob
  # After this, a _target_ can name our transforms and handlers as it names MONAI's.
  - $import monai_consema

bundle_root: .
# From the folder that you run it in. For other scans, pass --dataset_dir FOLDER.
dataset_dir: consema-demo/test/images
output_dir: $@bundle_root + '/eval'
device: cpu

# Written by calibrate.yaml. It is read when the first case is grown.
calibration: $@bundle_root + '/models/conformal.json'

# Three channels: the background, and the lesion's anterior (1) and posterior (2) halves.
network_def:
  _target_: UNet
  spatial_dims: 3
  in_channels: 1
  out_channels: 3
  channels: [4, 8, 16]
  strides: [2, 2]
  num_res_units: 1
  norm: batch
network: $@network_def.to(@device)

preprocessing:
  _target_: Compose
  transforms:
    - {_target_: LoadImaged, keys: image, ensure_channel_first: true}
    - {_target_: ScaleIntensityRanged, keys: image, a_min: 0, a_max: 100, b_min: 0, b_max: 1}
    - {_target_: DivisiblePadd, keys: image, k: 4}

dataset:
  _target_: Dataset
  data: "$[{'image': path} for path in sorted(glob.glob(@dataset_dir + '/*.nii.gz'))]"
  transform: "@preprocessing"
dataloader: {_target_: DataLoader, dataset: "@dataset"}
inferer: {_target_: SimpleInferer}

# These two steps make the mask, on the grid of the scan's file. calibrate.yaml runs the same two,
# since a margin holds only for masks that are made as they were at calibration.
invert:
  _target_: Invertd
  keys: pred
  transform: "@preprocessing"
  orig_keys: image
  nearest_interp: false
argmax: {_target_: AsDiscreted, keys: pred, argmax: true}

# MONAI Label and MONAI Deploy run this too, so they return the grown masks.
postprocessing:
  _target_: Compose
  transforms:
    - "@invert"
    - "@argmax"
    # Grows each label by its own margin. Nothing after it may remove voxels.
    - _target_: ConformalDilationd
      keys: pred
      calibration: "@calibration"
      # One channel with the values 0, 1 and 2, which is what a viewer expects of a file.
      output: label_map
    - _target_: SaveImaged
      keys: pred
      output_dir: "@output_dir"
      output_postfix: ""
      output_dtype: uint8
      separate_folder: false

checkpoint_loader:
  _target_: CheckpointLoader
  load_path: $@bundle_root + '/models/model.pt'
  load_dict: {model: "@network"}
  map_location: "@device"
handlers:
  - "@checkpoint_loader"
  # Stops if the weights are not those that were calibrated.
  - {_target_: ConformalWeightsHandler, calibration: "@calibration", network: "@network"}

evaluator:
  _target_: SupervisedEvaluator
  device: "@device"
  val_data_loader: "@dataloader"
  network: "@network"
  inferer: "@inferer"
  postprocessing: "@postprocessing"
  val_handlers: "@handlers"

run: [$@evaluator.run()]
