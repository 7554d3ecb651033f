"""The manual's code runs, and what it says of the package's shape is true."""

import doctest
import importlib
import inspect
import itertools
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import matplotlib.pyplot
import numpy as np
import pytest
import soundfile
import torch
from helpers import ROOT, correlation, error
from scipy.signal import fftconvolve

import torchfca
from torchfca._io import demo_data as samples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = ROOT / "docs/api.md"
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
    "remove_noise.py": ([], r"gains (\S+) dB", 5, 15),
    "unmix_photos.py": ([], r"patches: error (\S+)", 0, 0.01),
    "train_the_layer.py": ([], r"error (\S+)", 0, 0.01),
    "layer_in_a_model.py": ([], r"error (\S+)", 0, 0.05),
    "evaluate_methods.py": ([], r"patch-entropy: median error (\S+)", 0, 0.01),
    "separate_speech.py": ([], r"fell by (\d+) dB", 10, 60),
    "paper_algorithm.py": ([], r"kurtosis: error (\S+),", 0, 0.05),
    "classify_mixtures.py": (["tones", "--seeds", "1", "--steps", "60"], r"FCA +(\S+)%", 60, 101),
}


TRANSCRIBING = ROOT / "examples/transcribe_two_readers.py"
CLASSIFYING = ROOT / "examples/in_front_of_resnet.py"
FINE_TUNING = ROOT / "examples/train_on_gpu.py"


def test_the_script_for_a_gpu_learns_and_resumes(capsys, monkeypatch, tmp_path, photos):
    """The classes are two photographs' crops in two tints, and the network is a linear one."""
    for number, tint in enumerate([(1, 0.5, 0.5), (0.5, 0.5, 1)] * 20):
        crop = photos[number % 4, 5 * number :, 7 * number :][:64, :64, None]
        (folder := tmp_path / str(number % 2)).mkdir(exist_ok=True)
        pixels = (128 + 50 * crop).clamp(0, 255) * torch.tensor(tint)
        matplotlib.pyplot.imsave(folder / f"{number}.png", pixels.byte().numpy())
    network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3 * 32 * 32, 2))
    monkeypatch.setitem(sys.modules, "timm", mock.Mock(create_model=lambda *_, **__: network))
    out = tmp_path.with_name("fine-tuned")
    options = [f"--out={out}", "--epochs=3", "--pairs=2", "--size=32", "--workers=0"]
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), *options])
    runpy.run_path(str(FINE_TUNING), run_name="__main__")
    first = capsys.readouterr().out
    assert float(re.search(r"clean: (\S+)%", first)[1]) > 85
    runpy.run_path(str(FINE_TUNING), run_name="__main__")
    assert re.search(r"loss \S+", first)[0] in capsys.readouterr().out


def test_the_network_gets_the_pictures_back(capsys, monkeypatch):
    """A stand-in for the network names the brightest of a picture's 4×4 regions and colours."""
    network = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(4), torch.nn.Flatten())
    network.pretrained_cfg = {"mean": [0.5] * 3, "std": [0.25] * 3}
    monkeypatch.setitem(sys.modules, "timm", mock.Mock(create_model=lambda *_, **__: network))
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: matplotlib.pyplot.close("all"))
    monkeypatch.setattr(sys, "argv", [""])
    runpy.run_path(str(CLASSIFYING))
    mixed, *unmixed = map(float, re.findall(r"agreement (\S+)%", capsys.readouterr().out))
    assert mixed < 80 and min(unmixed) > 90


def test_the_recogniser_gets_one_reader_at_a_time(capsys, monkeypatch, tmp_path, generator):
    """A stand-in for the model tells how much of the sound belongs to its nearest reader."""
    voices = samples.voices(2, 80_000, generator)
    responses = samples.room(torch.eye(1, 400).expand(2, -1).double(), 2, generator).numpy()
    images = fftconvolve(responses[:, 0], voices, axes=1)[:, :80_000]
    (tmp_path / "speech").mkdir()
    for number, voice in enumerate(voices):
        soundfile.write(tmp_path / f"speech/{number}.wav", voice, 16_000, "FLOAT")
    np.save(tmp_path / "room.npy", responses)

    def recogniser(clip):
        return {"text": str(max(correlation(clip["raw"], image) for image in images))}

    monkeypatch.setitem(sys.modules, "transformers", mock.Mock(pipeline=lambda *_: recogniser))
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "speech"), str(tmp_path / "room.npy")])
    runpy.run_path(str(TRANSCRIBING))
    mixed, *separated = map(float, re.findall(r": (\S+)", capsys.readouterr().out))
    assert mixed < 0.85 and len(separated) == 2 and min(separated) > 0.95


@pytest.mark.parametrize(
    "path",
    sorted({*(ROOT / "examples").glob("*.py")} - {TRANSCRIBING, CLASSIFYING, FINE_TUNING}),
    ids=lambda path: path.name,
)
def test_examples(path, capsys, monkeypatch, tmp_path):
    arguments, pattern, low, high = EXAMPLES[path.name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: matplotlib.pyplot.close("all"))
    write_tones(tmp_path / "tones")
    monkeypatch.setattr(sys, "argv", [path.name, *arguments])
    runpy.run_path(str(path), run_name="__main__")
    assert low < float(re.search(pattern, capsys.readouterr().out)[1]) < high


def public_objects(module):
    """By their full names: what a module exports, and the classes of its results."""
    namespace = importlib.import_module(f"torchfca{module}")
    results = re.findall(rf"autoclass:: torchfca{module}\.(\w+)\n", REFERENCE.read_text())
    names = {*namespace.__all__, *results}
    return {f"torchfca{module}.{name}": getattr(namespace, name) for name in sorted(names)}


def documented_methods(member):
    """The public methods and properties with a docstring, which a class has from this package."""
    bases = [base for base in getattr(member, "__mro__", ()) if "torchfca" in base.__module__]
    found = {name: each for base in reversed(bases) for name, each in vars(base).items()}
    return {
        name: each
        for name, each in found.items()
        if (inspect.isroutine(each) or isinstance(each, property)) and each.__doc__
        if not re.match(r"_|set_\w+_request", name) and ":meta private:" not in each.__doc__
    }


def test_every_public_name_is_in_the_reference(tmp_path):
    """Sphinx builds the page, and its index must hold each name and each documented method."""
    application = pytest.importorskip("sphinx.application")
    shutil.copy(REFERENCE, tmp_path / "index.md")
    settings = runpy.run_path(str(ROOT / "docs/conf.py"))
    settings = {name: value for name, value in settings.items() if name.startswith("autodoc")}
    settings["extensions"] = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
    out = tmp_path / "out"
    sphinx = application.Sphinx(tmp_path, None, out, out, "dummy", settings, None, None)
    sphinx.build()
    index = sphinx.env.domains["py"].objects
    public = {name: each for module in PUBLIC for name, each in public_objects(module).items()}
    # A short name, or a method that is inherited, is listed in one place.
    listed = [each for name, each in public.items() if name in index]
    assert [name for name, each in public.items() if each not in listed] == []
    for owner, kind in public.items():
        bases = [name for name, each in public.items() if each in getattr(kind, "__mro__", ())]
        for method in documented_methods(kind):
            assert any(f"{base}.{method}" in index for base in bases), f"{owner}.{method}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_name_that_a_page_shows_exists(page):
    for name in re.findall(r"(?<![\w/.-])torchfca(?:\.[A-Za-z]\w*)+", page.read_text()):
        assert pkgutil.resolve_name(name) is not None, name


@pytest.mark.parametrize("name", ["kurtosis", "entropy"])
def test_factorize_agrees_with_the_literal_algorithm(name, literal):
    """`factorize` smooths the entropy. That moves its minimum less than chance does."""
    expected = literal["factorize"](literal["mixtures"], literal[f"{name}_contrast"])
    found = torchfca.factorize(literal["mixtures"], name).mixing
    assert error(expected, found) < (1e-4 if name == "kurtosis" else 0.01)
    torch.testing.assert_close(found.abs(), expected.abs(), atol=0, rtol=0.02)  # order and scale


@pytest.fixture(scope="module")
def literal():
    with mock.patch("matplotlib.pyplot.show", lambda: matplotlib.pyplot.close("all")):
        return runpy.run_path(str(ROOT / "examples/paper_algorithm.py"))


@pytest.mark.parametrize("module", [name for name in PUBLIC if name != ".errors"])
def test_every_public_name_explains_its_arguments_and_has_an_example(module):
    namespace = importlib.import_module(f"torchfca{module}")
    for name in namespace.__all__:
        member = getattr(namespace, name)
        arguments = set(inspect.signature(member).parameters) - {"args", "kwargs"}
        assert arguments <= set(re.findall(r"\w+", member.__doc__)), name
        assert ">>> " in member.__doc__, name
        assert inspect.isclass(member) or "Returns:" in member.__doc__, name


@pytest.mark.parametrize("module", [".nn", ".contrasts"])
def test_every_layer_loss_and_contrast_states_its_formula_and_shapes(module):
    namespace = importlib.import_module(f"torchfca{module}")
    for name in set(namespace.__all__) - {"Contrast", "record_losses"}:
        text = getattr(namespace, name).__doc__
        assert ".. math::" in text and "Shape:" in text and not re.search("as in `", text), name


@pytest.mark.parametrize("module", [name for name in PUBLIC if name != ".errors"])
def test_the_examples_in_the_docstrings_run(module):
    """pytest's own search mishandles an object whose `__module__` is not where it is defined."""
    namespace, runner = importlib.import_module(f"torchfca{module}"), doctest.DocTestRunner()
    members = public_objects(module)
    known = {name.rpartition(".")[2]: each for name, each in members.items()}
    known |= {"torch": torch, "np": np, "Path": Path}
    texts = {namespace.__doc__: module}
    for name, member in members.items():
        texts[member.__doc__] = name
        texts |= {each.__doc__: f"{name}.{key}" for key, each in documented_methods(member).items()}
    for text, name in texts.items():
        runner.run(doctest.DocTestParser().get_doctest(text, known, name, None, None))
    assert runner.tries >= len(namespace.__all__) and not runner.failures


def test_the_benchmark_for_a_gpu_runs_on_a_cpu():
    tiny = [
        "--batch=2",
        "--size=32",
        "--problems=2",
        "--repeats=1",
        "--modes=eager",
        "--device=cpu",
    ]
    command = [sys.executable, ROOT / "benchmarks/gpu.py", *tiny]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "| InstanceFCA, denoise=True |" in done.stdout and "| separate |" in done.stdout
