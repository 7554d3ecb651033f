"""The user's own methods, the protocols, the statistics, and runs that grow."""

import csv
import json
import shutil
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, two_ranks
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import stats
from skimage import data

import torchfca
from torchfca.errors import InputError
from torchfca.evaluation import ImagePairs, evaluate
from torchfca.evaluation._summary import _median_interval

PICTURES = [
    load()[::4, ::4][:72, :96]
    for load in (data.astronaut, data.camera, data.coffee, data.chelsea, data.rocket)
]
INVERSE = torch.tensor([[1.0, -1], [1, 1]], dtype=torch.float64)


@pytest.fixture(autouse=True)
def without_the_plot(monkeypatch, request):
    """Drawing it takes most of a small run's time."""
    if "escaped" not in request.node.name:
        monkeypatch.setattr("torchfca.evaluation._summary._plot", lambda *_: None)


@pytest.fixture
def root(tmp_path):
    (tmp_path / "images").mkdir()
    for number, picture in enumerate(PICTURES):
        Image.fromarray(picture).save(tmp_path / f"images/{number}.png")
    return tmp_path / "images"


def rows(out):
    with (out / "pairs.csv").open() as file:
        return [{k: v for k, v in r.items() if "seconds" not in k} for r in csv.DictReader(file)]


class Leaky(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor([[1, 0.1], [0, 1]]) @ INVERSE.float())

    def forward(self, x):
        assert x.shape[:2] == (1, 2) and not self.training and not torch.is_grad_enabled()
        return torch.einsum("sp,bp...->bs...", self.weight, x)


@pytest.mark.parametrize("options", [{}, {"noise": 3, "color": True}])
def test_a_matrix_and_its_sources_score_alike(options, tmp_path):
    module = Leaky()
    weight = module.weight.detach().double()
    methods = {
        "matrix": lambda z: weight,
        "array": lambda z: -3 * np.tensordot(weight.numpy(), z.numpy(), 1)[::-1] + 7,
        "module": module,
    }
    found = evaluate(ImagePairs(PICTURES, 3, **options), tmp_path, methods=methods)["methods"]
    for scores in found.values():
        assert scores["median"] == pytest.approx(0.1 / 1.01**0.5, rel=1e-4)
        assert scores["median_snr"] == pytest.approx(found["matrix"]["median_snr"], abs=0.01)
    assert module.training


def test_the_snr_and_the_error_of_known_pictures(tmp_path):
    pairs = ImagePairs(PICTURES, 1, noise=8, mixing="blend")
    sources = pairs[0].sources
    methods = {"perfect": lambda z: sources, "noisy": lambda z: sources + torch.randn_like(z) / 10}
    found = evaluate(pairs, tmp_path, methods=methods)["methods"]
    assert found["perfect"]["median"] < 1e-9
    assert found["noisy"]["median_snr"] == pytest.approx(20, abs=0.3)


def vandal(z):
    z.zero_()
    return INVERSE


def meddler(z):
    torch.set_grad_enabled(False)
    raise KeyError("mine")


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (meddler, "KeyError: 'mine'"),
        (lambda z: z * torch.nan, "holds NaN"),
        (lambda z: z[0], "of shape (72, 96)"),
        (lambda z: None, "must be a tensor or an array"),
        (lambda z: torch.ones(2, 2), "copies of each other"),
        (vandal, "changed its input"),
    ],
)
def test_a_method_that_fails_affects_no_other(method, cause, tmp_path):
    def needs_gradients(z):
        return INVERSE + torch.randn(2, 2) / 100 if torch.is_grad_enabled() else None

    pairs, good = ImagePairs(PICTURES, 3), {"good": needs_gradients, "ours": "fca-kurtosis"}
    alone = evaluate(pairs, tmp_path / "alone", methods=good)["methods"]
    summary = evaluate(pairs, tmp_path / "out", methods={"bad": method, **good})
    bad = summary["methods"]["bad"]
    assert (summary["evaluated"], bad["failure_rate"], bad["crashes"]) == (3, 1, 3)
    assert cause in bad["first_crash"] and cause in rows(tmp_path / "out")[0]["crashes"]
    assert bad["median_snr"] is None and summary["methods"]["good"]["win_rate"] == 1
    assert all(summary["methods"][name]["median"] == alone[name]["median"] for name in good)


def test_a_built_in_method_that_fails_is_not_flattered(tmp_path, monkeypatch):
    faults = [torch.linalg.LinAlgError("singular")]

    def fragile(z):
        if faults:
            raise faults.pop()
        return torchfca.separate(z)

    monkeypatch.setattr("torchfca.evaluation._methods.separate", fragile)
    summary = evaluate(ImagePairs(PICTURES, 4), tmp_path, methods=["separate"])
    assert summary["evaluated"] == 4 and summary["methods"]["separate"]["failure_rate"] == 0.25


@pytest.mark.parametrize(
    "fault",
    [MemoryError(), torch.OutOfMemoryError("CUDA out of memory"), RuntimeError("CUDA error")],
)
def test_a_fault_of_the_device_is_tried_again(fault, tmp_path):
    calls = []

    def method(z):
        calls.append(z)
        if len(calls) == 2:
            raise fault
        return INVERSE

    summary = evaluate(ImagePairs(PICTURES, 3), tmp_path, methods=[method])
    assert summary["skipped"] == 1 and summary["methods"]["method"]["failure_rate"] == 0
    assert "tries again" in rows(tmp_path)[1]["skipped"]
    assert evaluate(ImagePairs(PICTURES, 3), tmp_path, methods=[method])["evaluated"] == 3
    # The two finished pairs are checked again first.
    assert len(calls) == 6 and torch.equal(calls[1], calls[5])


def test_a_name_is_only_a_label(tmp_path):
    def separate(z):
        return INVERSE

    pairs = ImagePairs(PICTURES, 2)
    methods = {"separate": separate, "fca-kurtosis": separate, "ica-kurtosis": "ica-kurtosis"}
    summary = evaluate(pairs, tmp_path, methods=methods | {"best": "separate"})
    assert summary["methods"]["separate"]["median"] < 1e-12 < summary["methods"]["best"]["median"]
    assert summary["baseline"] == "best" and not summary["fca_over_ica"]
    with pytest.raises(InputError, match="give the same methods again"):
        evaluate(pairs, tmp_path)
    with pytest.raises(InputError, match="begun with separate = "):
        evaluate(pairs, tmp_path, methods=methods | {"separate": "separate", "best": "separate"})
    with pytest.raises(InputError, match="separate has changed"):
        evaluate(pairs, tmp_path, methods=methods | {"separate": vandal, "best": "separate"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": {"a": 3}}, "is no method"),
        ({"methods": [Leaky]}, "an instance of nn.Module"),
        ({"methods": {"a\nb": "separate"}}, "one line"),
        ({"methods": [lambda z: z, lambda z: -z]}, "two methods are called"),
        ({"methods": ["no_such_module:f"]}, "cannot be imported"),
        ({"methods": ["separate"], "baseline": "seperate"}, "did you mean"),
        ({"methods": ["separate", "fca-layer"]}, "fca-layer cannot take images of size 20.*24×24"),
    ],
)
def test_bad_methods_are_refused_before_the_run(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evaluate(ImagePairs(PICTURES, 2, size=20), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


OWN = """
import torch
def jitter(z):
    return torch.eye(len(z)) + torch.rand(len(z), len(z))
"""


def test_the_command_imports_methods_and_grows_under_two_ranks(root, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each])
    (tmp_path / "own_method.py").write_text(OWN)
    (tmp_path / "c.yaml").write_text("methods: {mine: 'own_method:jitter', ours: fca-kurtosis}")
    protocol = ["--mixing", "random", "--n-sources", 3, "--color", "--size", 40, "--noise", 1]
    run, grown = ["evaluate", root, *protocol, "--pairs"], root / "grown"
    cli(*run, 11, "--methods", "mine=own_method:jitter", "ours=fca-kurtosis", "--out", "whole")
    cli(*run, 5, "--config", "c.yaml", "--out", grown)
    two_ranks("-m", "torchfca", *run, 11, "--config", "c.yaml", "--out", grown)
    assert rows(grown) == rows(tmp_path / "whole") and rows(grown)[0]["others"]
    for sheet in ("worst/1-mine.png", "worst/2-ours.png"):
        assert Image.open(grown / sheet).tobytes() == Image.open(f"whole/{sheet}").tobytes()
    assert len(list(grown.glob("worst/thumbnails/*"))) == 8
    cli(*run, 7, "--config", "c.yaml", "--out", grown, fails="pairs = 11, not 7")


def test_more_pairs_compute_only_the_new_ones(root, tmp_path):
    calls = []

    def run(count):
        methods = {"mine": lambda z: calls.append(1) or z}
        return evaluate(ImagePairs(root, count, mixing="blend"), tmp_path / "out", methods=methods)

    # Three of the finished pairs are checked again.
    assert [(run(count)["evaluated"], len(calls)) for count in (6, 9)] == [(6, 6), (9, 12)]
    Image.fromarray(PICTURES[0][::-1]).save(root / ImagePairs(root, 1)[0].names[0])
    with pytest.raises(InputError, match="image_content"):
        run(12)


def test_a_run_of_release_0_4_grows_and_redoes_a_dropped_pair(tmp_path):
    out = shutil.copytree(ROOT / "tests/stored/v5/evaluation", tmp_path / "out")
    with (out / "journal/0.jsonl").open("a") as file:
        file.write(json.dumps({"pair": 1, "skipped": "patch-log-det cannot unmix this pair: x"}))
        file.write("\n")
    pairs = ImagePairs(ROOT / "tests/stored/v1/images", 4)
    (out / "table.md").write_text("mine")
    with pytest.raises(InputError, match="not from this run"):
        evaluate(pairs, out)
    (out / "table.md").unlink()
    summary = evaluate(pairs, out)
    assert summary["evaluated"] == 4 and summary["methods"]["patch-log-det"]["median_snr"] is None
    assert summary["versions"]["torchfca"].startswith("0.4.0 or earlier and ")
    assert rows(out)[0]["patch-log-det_error"] == "0.1211"


@given(st.sampled_from(["rotation", "blend", "random"]), st.integers(2, 5), st.booleans())
def test_protocols(mixing, count, color):
    options = {"mixing": mixing, "n_sources": count, "color": color, "size": 30}
    first, second = ImagePairs(PICTURES, 2, **options)
    assert first.mixtures.shape == (count, *[3] * color, 30, 30) and len(set(first.names)) == count
    torch.testing.assert_close(first.mixtures, torch.tensordot(first.mixing, first.sources, 1))
    assert torch.equal(first.mixing, second.mixing) == (mixing == "rotation")
    other = ImagePairs(2 * PICTURES, 9, noise=2, jpeg=80, **options)[1]
    assert torch.equal(other.mixing, second.mixing) and other.mixtures.shape == first.mixtures.shape
    if mixing == "blend":
        torch.testing.assert_close(first.mixing.sum(1), torch.ones(count).double())
        assert first.mixing.min() > 0 and first.mixing.diagonal().min() >= 0.6
    else:
        assert torch.linalg.cond(first.mixing) == pytest.approx(2.5 if mixing == "random" else 1)


def test_a_folder_keeps_its_colours_and_grey_images_get_three(root):
    pair = ImagePairs(root, 1, n_sources=5, color=True)[0]
    for name, source in zip(pair.names, pair.sources, strict=True):
        expected = np.asarray(Image.open(root / name).convert("RGB"), float).transpose(2, 0, 1)
        np.testing.assert_allclose(source, stats.zscore(expected, None), atol=1e-5)


def test_every_built_in_method_takes_three_colour_sources(tmp_path):
    pytest.importorskip("picard")
    pairs = ImagePairs(PICTURES, 1, mixing="blend", n_sources=3, color=True, noise=2)
    found = evaluate(pairs, tmp_path)["methods"]
    assert not any(scores["crashes"] for scores in found.values())
    assert found["separate-denoised"]["median_snr"] > found["separate"]["median_snr"] + 2
    assert found["fca-layer"]["median"] < found["fastica"]["median"] / 3


def test_the_interval_is_that_of_the_order_statistics():
    values = np.sort(np.random.default_rng(0).lognormal(size=401))
    ranks = np.searchsorted(values, _median_interval(values))
    np.testing.assert_allclose(ranks, stats.binom.interval(0.95, 401, 0.5), atol=3)


def test_wins_are_counted_pair_by_pair(tmp_path):
    turns = iter(range(99))
    methods = {"flaky": lambda z: INVERSE if next(turns) % 4 else z, "steady": Leaky()}
    summary = evaluate(ImagePairs(PICTURES, 20), tmp_path, methods=methods, baseline="steady")
    flaky, steady = summary["methods"].values()
    assert flaky["win_rate"] == 0.75 and steady["win_rate"] is None
    assert flaky["win_interval"] == pytest.approx([0.531, 0.888], abs=1e-3)


def test_names_are_escaped_and_the_protocol_is_recorded(tmp_path):
    name = r"=a_b|c & 5% $\x{$ ../<b>"
    evaluate(ImagePairs(PICTURES, 2, seed=7, mixing="blend"), tmp_path, methods={name: Leaky()})
    markdown, latex = ((tmp_path / f"table.{suffix}").read_text() for suffix in ("md", "tex"))
    assert r"| =a\_b\|c \& 5% \$\\x{\$ ../\<b\> |" in markdown
    assert r"=a\_b\textbar{}c \& 5\% \$\textbackslash{}x\{\$ ../\textless{}b" in latex
    for text in (markdown, latex):
        assert "random blends" in text and "seed is 7" in text and torch.__version__[:4] in text
    assert f"'{name}_error" in rows(tmp_path)[0]
    assert [path.name for path in tmp_path.glob("worst/*.png")] == ["1-_a_b_c_5_x_b_.png"]


def test_the_sheet_shows_the_worst_pair_first(tmp_path):
    pairs, turns = ImagePairs(PICTURES, 7, size=160), iter(range(7))
    evaluate(pairs, tmp_path, methods={"mine": lambda z: z if next(turns) == 5 else INVERSE})
    sheet = np.asarray(Image.open(tmp_path / "worst/1-mine.png").convert("L"), float)
    for left, expected in ((4, pairs[5].sources[0]), (344, pairs[5].mixtures[0])):
        assert np.corrcoef(sheet[64:224, left : left + 160].ravel(), expected.ravel())[0, 1] > 0.999
