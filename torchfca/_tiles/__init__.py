"""The block-Gaussian likelihood of tiles, which `separate`, the layers and the audio code share."""
