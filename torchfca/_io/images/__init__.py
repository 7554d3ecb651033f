"""Photos, microscope stacks and maps."""
