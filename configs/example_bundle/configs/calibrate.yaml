# Finds the margins, and writes models/conformal.json. Pass it after inference.yaml, whose keys it
# replaces. Use cases that served neither to train the model nor to pick its checkpoint.
#
#   python -c "from monai_consema.demo import write_cohort as write; \
#       write('example-data/held_out', range(100), two_labels=True)"
#   python -m monai.bundle run --bundle_root $B \
#       --config_file "['$B/configs/inference.yaml', '$B/configs/calibrate.yaml']"

dataset_dir: example-data/held_out/images
truth_dir: example-data/held_out/truth

# The mask, and no more: it is neither grown nor saved.
postprocessing:
  _target_: Compose
  transforms: ["@invert", "@argmax"]

handlers:
  - "@checkpoint_loader"
  - _target_: ConformalCalibrationHandler
    save_path: "@calibration"
    # The handler reads each label file as it is stored, so no transform can resample it.
    truth: "@truth_dir"
    # Records a hash of the weights, for ConformalWeightsHandler.
    network: "@network"
    labels: {anterior: 1, posterior: 2}
    # For each label: at least 99% of it is covered, with probability at least 90%.
    alpha: 0.1
    tau: 0.99
    # Margins in mm, since the voxels are not cubes.
    element: ball
