version: 1
data:
  synthetic: voices
  size: [4000]
  patch: [2000]
embedding: stft
epochs: 3
tol: 0
device: cpu
