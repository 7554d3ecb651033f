import gc
import os
import re

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure

from torchfca._io import demo_data as samples
from torchfca._io import plotting

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# With torch loaded, a full collection takes a large part of a second.
gc.set_threshold(50_000)

# Workers that each used every core would spend their time waiting for each other.
if workers := int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 0)):
    torch.set_num_threads(max(torch.get_num_threads() // workers, 1))
    os.environ["OMP_NUM_THREADS"] = str(
        torch.get_num_threads()
    )  # for the commands that tests start


def pytest_ignore_collect(collection_path, config):
    """`-m cuda` imports only the modules that use a card, so it needs no library for files."""
    if config.getoption("markexpr") != "cuda" or not collection_path.match("test_*.py"):
        return None
    uses_a_card = r"mark\.cuda|def test_\w+\([^)]*\bdevice\b"
    return not re.search(uses_a_card, collection_path.read_text(encoding="utf-8")) or None


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("it needs a CUDA card")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="session")
def photos():
    return samples.photos(4)[:, :288, :384].contiguous()


@pytest.fixture(scope="session")
def voices():
    return samples.voices(2, 24_000, torch.Generator().manual_seed(1))


DRAWN = set()


def gallery_once(groups, title="", gallery=plotting.gallery):
    """Drawing takes most of a small command's time, so each kind of picture is drawn only once."""
    kind = tuple(
        (x.ndim, x.dtype, bool(x.isfinite().all()), name.isascii(), "$" in name)
        for group in groups
        for name, x in group.items()
    )
    if kind in DRAWN:
        return Figure((1, 1))
    DRAWN.add(kind)
    return gallery(groups, title)


@pytest.fixture
def real_overview():
    DRAWN.clear()


@pytest.fixture
def cli(capfd, monkeypatch):
    """Runs a command that must succeed, or, given `fails`, end with one line that holds it."""
    from torchfca._cli.entry import main  # The tests on a card run without its file libraries.

    monkeypatch.setattr(plotting, "gallery", gallery_once)

    def run(*arguments, fails=None):
        status = main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        if fails is None:
            assert status == 0, err
        else:
            assert status != 0
            (line,) = [line for line in err.splitlines() if line.strip() and "%|" not in line]
            assert line.startswith("torchfca: error: ") and fails in line, line
        return out + err

    return run
