# The paper's protocol, with every method that is installed:
#   torchfca evaluate ROOT --config configs/caltech256.yaml --out runs/caltech
version: 1
pairs: 1000
seed: 0
device: auto
workers: 0
