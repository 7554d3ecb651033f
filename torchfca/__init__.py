"""Free Component Analysis for PyTorch: recover A and X from mixtures Z = A·X."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._factorization import factorize
    from ._factorization.patches import patch_bases
    from ._result import Result
    from ._separate import separate
    from ._sound import separate_sound
    from ._statistics.metrics import freeness, unmixing_error
    from .nn import FCA
    from .training import Trainer

__version__ = "0.3.0"
__all__ = [
    "FCA",
    "Result",
    "Trainer",
    "factorize",
    "freeness",
    "patch_bases",
    "separate",
    "separate_sound",
    "unmixing_error",
]

# Names load on first use, so that `torchfca --help` answers without importing torch.
_HOMES = {
    "FCA": "nn",
    "Result": "_result",
    "Trainer": "training",
    "factorize": "_factorization",
    "freeness": "_statistics.metrics",
    "patch_bases": "_factorization.patches",
    "separate": "_separate",
    "separate_sound": "_sound",
    "unmixing_error": "_statistics.metrics",
}
_MODULES = (
    "contrasts",
    "embeddings",
    "errors",
    "evaluation",
    "functional",
    "mne",
    "nn",
    "training",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
