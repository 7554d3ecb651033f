# The paper's comparison: torchfca evaluate ROOT --config configs/caltech256.yaml --out runs/caltech
version: 1
pairs: 1000
methods: [fca-kurtosis, ica-kurtosis, fca-entropy, ica-negentropy, separate]
seed: 0
device: auto
workers: 0
