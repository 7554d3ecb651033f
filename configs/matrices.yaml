# Three free random matrices with Gaussian-looking entries, from a random start.
version: 1
data:
  synthetic: matrices
  sources: 3
  size: [200, 300]
contrast: kurtosis
warm_start: false
optimizer:
  name: adam
  lr: 0.05
schedule: cosine
epochs: 150
tol: 0
seed: 0
device: auto
precision: float64
