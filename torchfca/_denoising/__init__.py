"""`denoise`: the noise model of the channels, and the filter on patch matrices."""
