"""The runs of `torchfca train`: their configs, their data and their folders."""
