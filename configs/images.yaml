# Three photographs, mixed and cut into patches. Needs the `demo` extra.
# For your own mixtures, replace `synthetic` and `sources` with `files: [a.png, b.png]`.
version: 1
data:
  synthetic: photos
  sources: 3
  patch: [64, 64]
  batch_size: 16
embedding: differences
contrast: tiles
orthogonal: false
optimizer:
  name: adam
  lr: 0.002
schedule: plateau
epochs: 200
seed: 0
device: auto
precision: float32
