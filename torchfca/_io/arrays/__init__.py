"""NumPy, PyTorch and MATLAB files."""
