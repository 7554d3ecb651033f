"""Input checks, tensor helpers, devices, the STFT and the optimiser, which all other parts use."""
