"""The paper's algorithm: whitening, the solvers for a contrast, and `factorize`."""
