version: 1
data:
  files: [mixtures.npy]
  patch: [8, 12]
  batch_size: 2
contrast: entropy
n_components: 2
epochs: 3
tol: 0
precision: float64
device: cpu
