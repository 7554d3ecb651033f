# Two speech-like signals, mixed and cut into half-second clips.
# For your own, replace `synthetic`, `sources` and `size` with `folder: recordings`.
version: 1
data:
  synthetic: voices
  sources: 2
  size: [64000]
  patch: [4000]
  batch_size: 8
embedding: stft
contrast: tiles
orthogonal: false
optimizer:
  lr: 0.002
schedule: plateau
epochs: 200
seed: 0
device: auto
precision: float32
