"""The errors and the warnings of torchfca."""

__all__ = [
    "ConvergenceWarning",
    "DivergenceError",
    "FCAWarning",
    "IdentifiabilityWarning",
    "InputError",
    "ModelMismatchWarning",
    "RankWarning",
]


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message gives the cause and the remedy."""


class DivergenceError(RuntimeError):
    """Training met a loss or a gradient that is not finite."""


class FCAWarning(UserWarning):
    """The base of all warnings that a result may be wrong."""


class ConvergenceWarning(FCAWarning):
    """A solver ran out of iterations."""


class RankWarning(FCAWarning):
    """Some channels are combinations of others, so fewer sources come back."""


class IdentifiabilityWarning(FCAWarning):
    """Some sources cannot be identified from the data."""


class ModelMismatchWarning(FCAWarning):
    """The channels are not instantaneous linear mixtures of unrelated sources."""
