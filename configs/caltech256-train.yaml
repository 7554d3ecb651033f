# A source model for mixtures that a camera saved as JPEG, from clean images:
#   torchfca train configs/caltech256-train.yaml data.sources_folder=ROOT --out run
# For sounds, add data.patch=[16000] data.jpeg=null.
version: 1
data:
  sources_folder: caltech256
  sources: 2
  patch: [128, 128]
  batch_size: 16
  noise: 2
  jpeg: 90
  validation: 0.1
optimizer:
  lr: 0.005
  momentum: 0.9
schedule: cosine
epochs: 12
steps_per_epoch: 100
tol: 0
seed: 0
device: auto
