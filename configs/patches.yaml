# Trains a layer on patch matrices. On grey images it is that of FCA.for_images; of a colour image
# it reads each plane as a sample. As it stands, it mixes two of scikit-image's photographs.
# For your own mixtures, or a pair from Caltech-256:
#   torchfca train configs/patches.yaml "data.files=[a.png, b.png]" --out run
#   torchfca train configs/patches.yaml data.pair_from=ROOT seed=1 --out run
version: 1
data:
  synthetic: photos
  patch: [64, 64]  # Crops keep the memory bounded on large images. Each holds 3×3 blocks.
  batch_size: 128
embedding: patches
embedding_options:
  downsample: 3  # Noise and JPEG bias the finest detail.
contrast: log-det
contrast_options:
  ridge: 0.003
noise_weight: 2.0
orthogonal: false
scale: sum
optimizer:
  name: adam
  lr: 0.002
schedule: plateau
epochs: 300
steps_per_epoch: 2
seed: 0
device: auto
precision: float32
