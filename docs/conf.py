"""Sphinx settings. `sphinx-build docs build/manual` builds the manual and runs the examples."""

from __future__ import annotations

from typing import Any

import torchfca

project, release = "torchfca", torchfca.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = f"torchfca {release}"
html_show_copyright = False

default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_custom_sections = ["Shape"]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": "classify_mixtures|transcribe_two_readers",  # They need data sets.
    "download_all_examples": False,
    "write_computation_times": False,
}

# Everything that the reference shows must keep working, so it shows only these methods.
PUBLIC_METHODS = {
    "Result": {"apply", "rebuild"},
    "SoundResult": {"apply", "rebuild"},
    "Curves": {"linearized", "restored"},
    "Kurtosis": {"quartic"},
    "ClassicalKurtosis": {"quartic"},
    "Contrast": {"value_and_score", "curvature", "starter", "quartic", "log_det_weight"},
    "FCA": {
        "forward",
        "for_images",
        "for_signals",
        "loss",
        "inverse",
        "unmixing",
        "mixing",
        "initialize",
        "freeze",
    },
    "FrozenFCA": {"inverse"},
    "InstanceFCA": {"unmix"},
    "ConvolutiveFCA": {"forward"},
    "UnmixingLoss": {"forward", "errors"},
    "Trainer": {"fit", "stop", "state_dict", "load_state_dict"},
    "Checkpoint": {"restore"},
}


def skip_member(app: Any, parent: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    if parent == "module":
        return skip
    function = member.fget if isinstance(member, property) else member
    owner = getattr(function, "__qualname__", "").partition(".")[0]
    # A contrast that has no shortcut holds the base class's method, which is shown only there.
    if owner == "Contrast" and app.env.temp_data.get("autodoc:class") != owner:
        return True
    return name not in PUBLIC_METHODS.get(owner, ())


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", skip_member)
