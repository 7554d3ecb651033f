"""The block-Gaussian likelihood of tiles, which `separate` and the layers share."""
