"""Imports point one way only, and public objects can be inspected."""

import ast
import graphlib
import importlib
import inspect
import re
import typing

import pytest
import torch
from helpers import ROOT

import torchfca

# A part may import only from itself and from the lines below its own.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"_runs"},
    {"training"},
    {"evaluation", "sklearn", "mne"},
    {"_io"},
    {"nn"},
    {"_audio", "_denoising"},
    {"_separation"},
    {"_fca"},
    {"_result"},
    {"_imaging"},
    {"_tiles"},
    {"contrasts"},
    {"functional", "embeddings"},
    {"_core"},
    {"errors", "_moved", "_names"},
]
DEPTHS = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def import_graph(package):
    """Each module's imports from the package, whether relative, absolute or inside a function."""
    files = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        files[".".join(parts).removesuffix(".__init__")] = path, ".".join(parts[:-1])
    graph = {}
    for module, (path, parent) in files.items():
        targets = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                targets |= {each.name for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), parent)
                members = (f"{base}.{each.name}" for each in node.names)
                targets |= {member if member in files else base for member in members}
        graph[module] = targets & files.keys()
    # The root loads its names on first use, so it imports nothing when it is imported.
    return graph | {package.name: set()}


def upward_imports(graph):
    def part(module):
        return [*module.split("."), "errors"][1]  # The root counts as the lowest layer.

    edges = ((part(module), part(target)) for module in graph for target in graph[module])
    return {(a, b) for a, b in edges if a != b and DEPTHS[b] <= DEPTHS[a]}


def test_imports_point_down_the_layers_and_form_no_cycle():
    graph = import_graph(ROOT / "torchfca")
    assert len(graph) > 100 and not upward_imports(graph)
    graphlib.TopologicalSorter(graph).prepare()


def test_absolute_imports_and_cycles_are_seen(tmp_path):
    package = tmp_path / "torchfca"
    (package / "nn").mkdir(parents=True)
    (package / "functional.py").write_text("def f():\n    import torchfca.nn.a")
    (package / "nn/a.py").write_text("from . import b")
    (package / "nn/b.py").write_text("from torchfca.nn.a import name")
    graph = import_graph(package)
    assert upward_imports(graph) == {("functional", "nn")}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("package", ["", ".nn", ".contrasts", ".training", ".evaluation"])
def test_the_source_of_every_public_name_can_be_shown(package):
    module = importlib.import_module(f"torchfca{package}")
    for name in [*module.__all__, *([] if package else ["SoundResult", "Curves", "Blur"])]:
        assert name in dir(module)
        assert re.search(rf"^(class|def) {name}\b", inspect.getsource(getattr(module, name)), re.M)


def test_weights_only_reads_the_public_names_of_release_0_4(monkeypatch, tmp_path):
    frozen = torchfca.FCA(2).freeze()
    with monkeypatch.context() as as_in_0_4:
        as_in_0_4.setattr(type(frozen), "__module__", "torchfca.nn")
        torch.save(frozen, tmp_path / "frozen.pt")
    with torch.serialization.safe_globals([torchfca.nn.FrozenFCA, set]):
        assert torch.equal(
            torch.load(tmp_path / "frozen.pt", weights_only=True).mixing, frozen.mixing
        )


def test_every_docstring_has_a_summary_of_one_line():
    for path in (ROOT / "torchfca").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                assert "\n" not in (ast.get_docstring(node) or "").partition("\n\n")[0], path


def test_type_hints_of_public_classes_resolve():
    assert typing.get_type_hints(torchfca.Result)["mixing"] is torch.Tensor
    assert typing.get_type_hints(torchfca.nn.Unmixed)["sources"] is torch.Tensor
    assert typing.get_type_hints(torchfca.evaluation.Pair)["mixing"] is torch.Tensor
    for public in (torchfca.SoundResult, torchfca.Curves, torchfca.Blur, torchfca.FCA):
        assert typing.get_type_hints(public)
