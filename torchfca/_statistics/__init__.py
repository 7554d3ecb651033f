"""What is measured of data before and after unmixing."""
