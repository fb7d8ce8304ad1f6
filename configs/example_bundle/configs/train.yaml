# Trains the small network, and writes models/model.pt. Pass it after inference.yaml, whose keys it
# replaces. Nothing here is about margins, but new weights need a new calibration.
#
#   python -c "from monai_consema.demo import write_cohort as write; \
#       write('example-data/training', range(200, 240), two_labels=True)"
#   python -m monai.bundle run --bundle_root $B \
#       --config_file "['$B/configs/inference.yaml', '$B/configs/train.yaml']"

dataset_dir: example-data/training/images
truth_dir: example-data/training/truth

# The same steps as at inference, and the labels too. These scans need no padding.
dataset:
  _target_: CacheDataset
  data: >-
    $[{'image': path, 'label': path.replace(@dataset_dir, @truth_dir)}
    for path in sorted(glob.glob(@dataset_dir + '/*.nii.gz'))]
  transform:
    - "@preprocessing"
    - {_target_: LoadImaged, keys: label, ensure_channel_first: true}
  progress: false

epochs: 10
trainer:
  _target_: SupervisedTrainer
  device: "@device"
  max_epochs: "@epochs"
  train_data_loader: {_target_: DataLoader, dataset: "@dataset", batch_size: 2, shuffle: true}
  network: "@network"
  optimizer: $torch.optim.Adam(@network.parameters(), 0.01)
  loss_function: {_target_: DiceCELoss, softmax: true, to_onehot_y: true}

initialize: [$monai.utils.set_determinism(0)]
run:
  - $@trainer.run()
  - $torch.save(@network.state_dict(), @bundle_root + '/models/model.pt')
