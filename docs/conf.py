"""Sphinx settings. `sphinx-build docs build/manual` builds the manual and runs the examples."""

from __future__ import annotations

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
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_custom_sections = ["Shape"]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    # These need data sets.
    "ignore_pattern": "classify_mixtures|train_on_gpu|transcribe_two_readers",
    "download_all_examples": False,
    "write_computation_times": False,
}
