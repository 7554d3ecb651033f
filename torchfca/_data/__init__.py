"""Reading and writing files, and sources to experiment with."""
