"""The experiments of the paper's sections 1, 3 and 4."""
