"""The manual's code runs, and what it says of the package's shape is true."""

import ast
import importlib
import inspect
import itertools
import re
import runpy
import sys

import numpy as np
import pytest
import soundfile
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [
    "",
    ".functional",
    ".contrasts",
    ".embeddings",
    ".nn",
    ".training",
    ".evaluation",
    ".sklearn",
    ".mne",
    ".errors",
]
# Imports may point only to the same line or a later one.
LAYERS = [
    {"__main__", "_cli"},
    {"training"},
    {"evaluation", "sklearn", "mne"},
    {"_files", "_plotting", "_samples"},
    {"_sound", "_pages", "_recordings"},
    {"_separate"},
    {"_diagnostics"},
    {"_factorization", "_separation", "nn", "_result"},
    {"_optics"},
    {"_solvers"},
    {"contrasts", "embeddings", "_statistics"},
    {"functional"},
    {"_core", "errors", "__version__"},
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def write_tones(folder):
    """Stand-ins for spoken digits: a pitch for each of three."""
    folder.mkdir()
    time = np.arange(3000)
    for digit, take in itertools.product(range(3), range(6)):
        tone = np.sin(0.3 * (1 + digit) * time + take) * np.hanning(3000) / 2
        soundfile.write(folder / f"{digit}_voice_{take}.wav", tone, 8000)


# name: (arguments, a pattern for a printed figure, its bounds)
EXAMPLES = {
    "remove_blinks.py": ([], r"(\d+)% of the variance", 10, 90),
    "unmix_photos.py": ([], r"separate: +error (\S+),", 0, 0.01),
    "training_loop.py": ([], r"error (\S+)", 0, 0.05),
    "classify_mixtures.py": (["tones", "--seeds", "1", "--steps", "60"], r"FCA +(\S+)%", 60, 101),
}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_examples(path, capsys, monkeypatch, tmp_path):
    arguments, pattern, low, high = EXAMPLES[path.name]
    monkeypatch.chdir(tmp_path)
    write_tones(tmp_path / "tones")
    monkeypatch.setattr(sys, "argv", [path.name, *arguments])
    runpy.run_path(str(path), run_name="__main__")
    assert low < float(re.search(pattern, capsys.readouterr().out)[1]) < high


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_is_in_the_reference(module):
    reference = (ROOT / "docs/api.md").read_text()
    for name in importlib.import_module(f"torchfca{module}").__all__:
        assert re.search(rf"`{name}\b", reference), name


@pytest.mark.parametrize("module", [name for name in PUBLIC if name != ".errors"])
def test_every_public_name_explains_its_arguments_and_has_an_example(module):
    namespace = importlib.import_module(f"torchfca{module}")
    for name in namespace.__all__:
        member = getattr(namespace, name)
        arguments = set(inspect.signature(member).parameters) - {"args", "kwargs"}
        assert arguments <= set(re.findall(r"\w+", member.__doc__)), name
        assert ">>> " in member.__doc__, name
        assert inspect.isclass(member) or "Returns:" in member.__doc__, name


def test_imports_point_down_the_layers():
    depth = {part: index for index, parts in enumerate(LAYERS) for part in parts}
    for path in (ROOT / "torchfca").rglob("*.py"):
        place = path.relative_to(ROOT / "torchfca").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(place)
                and place != ("__init__",)
            ):
                for target in [node.module] if node.module else [each.name for each in node.names]:
                    assert depth[target.split(".")[0]] >= depth[place[0]], (path, target)
