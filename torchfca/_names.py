"""Names that the command line offers. It needs them before torch is imported."""

SEPARATION_METHODS = ("auto", "tiles", "joint", "ica", "free")
