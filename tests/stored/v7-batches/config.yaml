version: 1
data:
  files: null
  folder: null
  synthetic: photos
  sources: 2
  size:
  - 64
  - 64
  patch:
  - 32
  - 32
  batch_size: null
  workers: 0
  sources_folder: null
  noise: 0.0
  jpeg: null
  validation: 0.1
  pair_from: null
embedding: null
embedding_options: {}
contrast: null
contrast_options: {}
self_adjoint: null
orthogonal: null
n_components: null
optimizer:
  name: adam
  lr: 0.03
  momentum: 0.7
schedule: plateau
epochs: 3
tol: 0.0
patience: null
warm_start: true
seed: 0
device: auto
precision: float32
tensorboard: false
out: null
steps_per_epoch: null
scale: variance
noise_weight: 0.0
autocast: null
max_grad_norm: 1.0
accumulate: 2
compile: false
