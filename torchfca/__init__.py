"""Free Component Analysis for PyTorch: recover A and X from mixtures Z = A·X."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import register_moved_modules

if TYPE_CHECKING:
    from ._audio.separate_sound import separate_sound
    from ._denoising.denoise import denoise
    from ._fca.factorize import factorize
    from ._fca.metrics import freeness, unmixing_error
    from ._fca.patch_bases import patch_bases
    from ._result import Result
    from ._separation.separate import separate
    from .nn import FCA
    from .training import Trainer

__version__ = "0.7.0"
__all__ = [
    "FCA",
    "Result",
    "Trainer",
    "denoise",
    "factorize",
    "freeness",
    "patch_bases",
    "separate",
    "separate_sound",
    "unmixing_error",
]

# Names load on first use, so that `torchfca --help` answers without importing torch.
_HOMES = {
    "Blur": "_imaging.blur",
    "Curves": "_imaging.tone_curves",
    "FCA": "nn",
    "Result": "_result",
    "SoundResult": "_audio.result",
    "Trainer": "training",
    "denoise": "_denoising.denoise",
    "factorize": "_fca.factorize",
    "freeness": "_fca.metrics",
    "patch_bases": "_fca.patch_bases",
    "separate": "_separation.separate",
    "separate_sound": "_audio.separate_sound",
    "unmixing_error": "_fca.metrics",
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
# It is left out of `dir`, since tools that read every attribute would need scikit-learn.
_UNLISTED = ("sklearn",)

register_moved_modules()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in (*_MODULES, *_UNLISTED):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_HOMES, *_MODULES]
