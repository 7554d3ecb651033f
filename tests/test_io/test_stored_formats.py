"""Files that version 1 of each format wrote. They must open in every later release."""

import json
import pickle
import shutil

import numpy as np
import pytest
import soundfile
import tifffile
import torch
from helpers import ROOT, correlation, in_order_of, report

import torchfca
from torchfca import FCA, evaluation
from torchfca.nn import InstanceFCA, SourceModel


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1"))
    return tmp_path / "v1"


def assert_gives(function, x, expected):
    """A layer that solves anew may differ from an earlier solver by its own estimated error."""
    found = function(x).flatten()[: len(expected)]
    if isinstance(function, InstanceFCA):
        assert (found - expected).norm() < function.unmix(x).error_estimate[0] * expected.norm()
    else:
        torch.testing.assert_close(found, expected, atol=5e-3, rtol=1e-3)


def test_state_dict(stored):
    layer = FCA(3, 2, dtype=torch.float64).eval()
    layer.load_state_dict(torch.load("layer.pt", weights_only=True))
    np.testing.assert_allclose(layer.unmixing.detach(), report(stored)["unmixing"], atol=1e-9)


def test_report(stored, cli):
    cli("apply", "report.json", "mixtures.npy", "--out", "out")
    expected = np.tensordot(report(stored)["unmixing"], np.load("mixtures.npy"), 1)
    np.testing.assert_allclose(np.load("out/source_2.npy"), expected[1], atol=1e-5)
    (stored / "report.json").write_text(json.dumps(report(stored) | {"version": 99}))
    cli("apply", "report.json", "mixtures.npy", "--out", "later", fails="upgrade")


def test_config_and_checkpoint(stored, cli):
    history = torch.load("checkpoint.pt", weights_only=True)["trainer"]["history"]
    cli("train", "config.yaml", "epochs=5", "--out", ".", "--resume")
    lines = [json.loads(line) for line in (stored / "metrics.jsonl").read_text().splitlines()]
    assert lines[:3] == history and len(lines) == 5


def test_unfinished_evaluation(stored, cli):
    journal = stored / "evaluation/journal/0.jsonl"
    before = journal.read_text()
    cli("evaluate", "images", "--pairs", 3, "--noise", 1, "--out", "evaluation", fails="noise = 0")
    cli("evaluate", "images", "--pairs", 3, "--methods", "fca-kurtosis", "--out", "evaluation")
    assert journal.read_text().startswith(before) and len(journal.read_text().splitlines()) == 3


OBJECTS = ROOT / "tests/stored/v1-objects"


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # of another scikit-learn
@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the estimator's arrays")
def test_pickles():
    stored = pickle.loads((OBJECTS / "objects.pickle").read_bytes())
    z, result = stored["mixtures"], stored["result"]
    torch.testing.assert_close(result.apply(z), result.sources)
    torch.testing.assert_close(result.rebuild(keep_residual=True), z)
    assert result.source_errors is result.motion is result.mask is None
    for name in ("frozen", "whitening"):
        torch.testing.assert_close(stored[name](z.view(1, 2, 40, 50)), stored[f"{name}_output"])
    assert stored["whitening"].train()(z[None]).isfinite().all()
    estimator = stored["estimator"]
    np.testing.assert_allclose(estimator.transform(z.T.numpy()), stored["estimator_output"])
    assert "FreeComponentAnalysis" in repr(estimator) and "mixing" in repr(result)


def test_a_checkpoint_with_an_embedding(cli, tmp_path):
    shutil.copy(OBJECTS / "checkpoint.pt", tmp_path)
    output = cli("train", OBJECTS / "embedded.yaml", "epochs=5", "--out", tmp_path, "--resume")
    history = torch.load(OBJECTS / "checkpoint.pt", weights_only=True)["trainer"]["history"]
    lines = (tmp_path / "metrics.jsonl").read_text().splitlines()
    assert "5 epochs" in output and [json.loads(line) for line in lines[:3]] == history


def test_version_2_of_the_state_dict_and_the_report(cli, tmp_path):
    folder = ROOT / "tests/stored/v2"
    expected = torch.load(folder / "outputs.pt", weights_only=True)
    layer = FCA(2, embedding="differences", orthogonal=False).eval()
    layer.load_state_dict(torch.load(folder / "layer.pt", weights_only=True))
    z = torch.from_numpy(np.load(folder / "mixtures.npy"))
    torch.testing.assert_close(layer(z[None])[0, :, ::8, ::8], expected["layer"], atol=1e-4, rtol=0)
    cli("apply", folder / "report.json", folder / "mixtures.npy", "--out", tmp_path / "out")
    source = np.load(tmp_path / "out/source_1.npy")
    np.testing.assert_allclose(source[::8, ::8], expected["source"], atol=1e-4)


@pytest.mark.parametrize("name", ["room", "units"])
def test_version_3_of_the_report(name, cli, tmp_path):
    folder = ROOT / "tests/stored/v3"
    cli("apply", folder / f"{name}.json", folder / "mixtures.flac", "--out", tmp_path)
    found, expected = (
        soundfile.read(p)[0] for p in (tmp_path / "source_1.flac", folder / f"{name}.flac")
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_an_evaluation_resumes_with_its_own_methods(stored, cli):
    assert "fca-log-det" not in cli("evaluate", "images", "--pairs", 3, "--out", "evaluation")
    config = ["--config", ROOT / "configs/caltech256.yaml"]
    assert "patch" not in cli("evaluate", "images", *config, "--pairs", 3, "--out", "evaluation")


def test_pickles_of_version_0_2():
    stored = torch.load(ROOT / "tests/stored/v3-objects/objects.pt", weights_only=False)
    z, result, found = stored["mixtures"], stored["result"], stored["unmixed"]
    torch.testing.assert_close(result.apply(z), result.sources)
    torch.testing.assert_close(result.rebuild(), z, atol=1e-4, rtol=0)
    assert result.curves is result.blur is found.converged is found.error_estimate is None
    outputs = stored["instance"](z[None])[0].flatten(1).T
    expected = in_order_of(found.sources[0].flatten(1).T, outputs)
    torch.testing.assert_close(outputs, expected, atol=0.05, rtol=0)
    assert "InstanceFCA" in repr(stored["instance"])


def test_version_4_of_the_report(cli, tmp_path):
    folder = ROOT / "tests/stored/v4"
    cli("apply", folder / "optics.json", folder / "mixtures.npy", "--out", tmp_path)
    expected = np.load(folder / "optics.npy")
    np.testing.assert_allclose(np.load(tmp_path / "source_1.npy")[::8, ::8], expected, atol=0.02)


def test_version_4_of_a_source_model(cli, tmp_path):
    """The layer solves anew. These mixtures have curves and blur, so no two solvers agree well."""
    folder = ROOT / "tests/stored/v4"
    cli("apply", folder / "layer.json", folder / "mixtures.npy", "--out", tmp_path)
    found = np.load(tmp_path / "source_2.npy")
    assert correlation(found[::8, ::8], np.load(folder / "layer.npy")) > 0.98
    z = torch.from_numpy(np.load(folder / "mixtures.npy")).float()[None]
    pickled = torch.load(folder / "objects.pt", weights_only=False)["layer"]
    loaded, untrained = (InstanceFCA(2, source_model=SourceModel(4)) for _ in range(2))
    loaded.load_state_dict(pickled.state_dict())
    torch.testing.assert_close(loaded(z), pickled(z))
    assert (
        1 - correlation(found, loaded(z)[0, 1].detach())
        < 1e-6
        < 1 - correlation(found, untrained(z)[0, 1].detach())
    )


def test_version_4_objects_and_pages(cli, tmp_path):
    folder = ROOT / "tests/stored/v4"
    stored = torch.load(folder / "objects.pt", weights_only=False)
    z = torch.from_numpy(np.load(folder / "mixtures.npy")).float()
    assert stored["result"].curves is not None and stored["result"].blur is not None
    torch.testing.assert_close(
        stored["result"].apply(z)[:, ::8, ::8], stored["sources"], atol=1e-3, rtol=0
    )
    cli(
        "apply", folder / "page.json", folder / "mixtures.npy", "--out", tmp_path, fails="one sheet"
    )


def test_version_4_of_a_sound_filter_with_noise(cli, tmp_path):
    folder = ROOT / "tests/stored/v4-sound"
    cli("apply", folder / "report.json", folder / "mixtures.flac", "--out", tmp_path)
    expected = soundfile.read(folder / "source_1.flac")[0]
    np.testing.assert_allclose(soundfile.read(tmp_path / "source_1.flac")[0], expected, atol=1e-3)


@pytest.fixture
def objects(stored):
    """One of every public object that pickles, as version 0.3 stored it."""
    return torch.load(ROOT / "tests/stored/v4-objects/objects.pt", weights_only=False)


def test_pickled_results_of_version_0_3(objects):
    for result, expected in zip(objects["sound results"], objects["sound outputs"], strict=True):
        found = result.apply(objects["sound"])[:, ::8]
        torch.testing.assert_close(found, expected, atol=5e-3, rtol=0)
    for result in objects["results"]:
        torch.testing.assert_close(result.apply(objects["images"][0]), result.sources)
    assert objects["unmixed"].converged.all()
    assert objects["unmixing loss"].errors(objects["unmixed"].sources, objects["images"]) > 0.1


def test_pickled_modules_and_functions_of_version_0_3(objects):
    for function, expected in zip(objects["callables"], objects["outputs"], strict=True):
        assert_gives(function, objects["images"], expected)
    for name, function in objects["functions"].items():
        assert function is getattr(torchfca, name, None) or function is getattr(evaluation, name)
    assert "channel 1 is constant" in str(objects["errors"][-1])


def test_a_pickled_trainer_and_data_set_of_version_0_3(objects, stored):
    torch.testing.assert_close(objects["pairs"][0].mixtures[:, :8, :8], objects["pair"].mixtures)
    objects["trainer"].fit([(objects["images"], objects["unmixed"].sources)])
    assert len((stored / "metrics.jsonl").read_text().splitlines()) == 2


def test_version_5_of_the_report_and_an_evaluation_of_release_0_4(stored, cli):
    folder = ROOT / "tests/stored/v5"
    assert "ppm faster" in cli("apply", folder, folder / "mixtures.flac", "--out", "out")
    found, expected = (
        soundfile.read(each / "source_2.flac")[0] for each in (stored / "out", folder)
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)
    shutil.copytree(folder / "evaluation", "begun")
    assert "2 pairs" in cli("evaluate", "images", "--pairs", 2, "--out", "begun")


def test_pickles_of_version_0_4():
    folder = ROOT / "tests/stored/v5"
    stored = torch.load(folder / "objects.pt", weights_only=False)
    z = torch.from_numpy(soundfile.read(folder / "mixtures.flac", dtype="float32")[0].T)
    result, leaky = stored["result"], z[None] + 0.3 * z.flip(0).roll(5, 1)
    torch.testing.assert_close(result.apply(z)[:, ::16], result.sources, atol=1e-4, rtol=0)
    torch.testing.assert_close(stored["patches"](z)[:, 10], stored["patch matrices"])
    torch.testing.assert_close(
        stored["loss"](leaky, z[None]), stored["loss value"], atol=1e-3, rtol=0
    )
    outputs, expected = stored["layer"](z[None])[..., ::16], stored["layer output"]
    assert (outputs - expected).norm() < 0.1 * expected.norm()


def test_the_losses_of_layers_on_patches_of_version_0_4():
    stored = torch.load(ROOT / "tests/stored/v5-losses/objects.pt", weights_only=False)
    found = torch.stack([loss(stored["matrices"]) for loss in stored["losses"]])
    torch.testing.assert_close(found, stored["values"], atol=1e-4, rtol=0)


def test_version_6_of_the_report_and_version_2_of_an_evaluation(stored, cli):
    folder = ROOT / "tests/stored/v6"
    expected = torch.load(folder / "objects.pt", weights_only=False)["source"]
    cli("apply", folder, folder / "mixtures.npy", "--denoise", "--out", "out")
    np.testing.assert_allclose(np.load("out/source_1.npy")[::8, ::8], expected, atol=0.05)
    assert "by name" in cli("apply", folder / "mixing.csv", folder / "mixtures.npy", "--out", "csv")
    shutil.copytree(folder / "evaluation", "begun")
    assert "mine" in cli("evaluate", "images", "--pairs", 2, "--mixing", "blend", "--out", "begun")


def test_pickles_and_a_state_dict_of_version_0_5():
    folder = ROOT / "tests/stored/v6"
    stored = torch.load(folder / "objects.pt", weights_only=False)
    x = torch.from_numpy(np.load(folder / "mixtures.npy"))[None]
    for function, expected in zip(stored["callables"], stored["outputs"], strict=True):
        assert_gives(function, x, expected)
    layer = FCA.for_images(2, scale="blend").eval()
    layer.load_state_dict(torch.load(folder / "layer.pt", weights_only=True))
    torch.testing.assert_close(layer(x), stored["callables"][0](x))
    torch.testing.assert_close(stored["result"].apply(x[0, :, :40, :40]), stored["result"].sources)
    torch.testing.assert_close(stored["pairs"][0].sources, stored["pair"].sources)
    assert all(each is getattr(torchfca, name) for name, each in stored["functions"].items())


def test_version_7_of_the_report(cli, tmp_path):
    folder = ROOT / "tests/stored/v7"
    cli("apply", folder, folder / "mixtures.flac", "--out", tmp_path / "tracks")
    found, expected = (
        soundfile.read(each / "source_2.flac")[0] for each in (tmp_path / "tracks", folder)
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)
    cli("apply", folder / "stack.json", folder / "stack.tif", "--out", tmp_path / "stack")
    found, expected = (
        tifffile.imread(each / "source_1.tif") for each in (tmp_path / "stack", folder)
    )
    np.testing.assert_allclose(found, expected.astype(float), atol=1)


def test_a_pickled_podcast_of_version_0_6():
    folder = ROOT / "tests/stored/v7"
    result = torch.load(folder / "objects.pt", weights_only=False)["result"]
    z = torch.from_numpy(soundfile.read(folder / "mixtures.flac", dtype="float32")[0].T)
    torch.testing.assert_close(result.apply(z)[:, ::16], result.sources, atol=1e-4, rtol=0)
    assert list(result.estimated_gains) == report(folder)["filter"]["estimated_gains"]


BATCHES = ROOT / "tests/stored/v7-batches"


@pytest.mark.parametrize("name", ["default", "images", "signals"])
def test_state_dicts_of_version_0_7(name):
    stored = torch.load(BATCHES / "layers.pt", weights_only=True)
    layer = {"default": FCA, "images": FCA.for_images, "signals": FCA.for_signals}[name](2).eval()
    layer.load_state_dict(stored["layers"][name]["state"])
    x = stored["signal" if name == "signals" else "images"]
    assert_gives(layer, x, stored["layers"][name]["y"])


def test_pickles_of_version_0_7(stored):
    objects = torch.load(BATCHES / "objects.pt", weights_only=False)
    x = torch.load(BATCHES / "layers.pt", weights_only=True)["images"]
    for function, expected in zip(objects["callables"], objects["outputs"], strict=True):
        assert_gives(function, x, expected)
    result, unmixed = objects["result"], objects["unmixed"]
    torch.testing.assert_close(result.apply(x), result.sources)
    assert result.error_estimate.shape == (2,) and unmixed.error_estimate.shape == (1,)
    torch.testing.assert_close(objects["mixer"](x)[1].sum(-1), torch.ones(2, 2))
    torch.testing.assert_close(objects["pairs"][1].sources, objects["pair"].sources)


def test_version_3_of_an_evaluation_and_a_run_of_version_0_7(stored, cli):
    journal = shutil.copytree(BATCHES / "evaluation", stored / "begun") / "journal/0.jsonl"
    before, protocol = journal.read_text(), ["--size", 32, "--mixing", "blend", "--noise", 2]
    assert "instance" in cli("evaluate", "images", "--pairs", "all", *protocol, "--out", "begun")
    assert journal.read_text().startswith(before) and len(journal.read_text().splitlines()) == 2
    shutil.copy(BATCHES / "checkpoint.pt", "checkpoint.pt")
    history = torch.load("checkpoint.pt", weights_only=True)["trainer"]["history"]
    shutil.copy(BATCHES / "config.yaml", "config.yaml")
    cli("train", "config.yaml", "epochs=5", "--out", ".", "--resume")
    lines = [json.loads(line) for line in (stored / "metrics.jsonl").read_text().splitlines()]
    assert lines[:3] == history and len(lines) == 5
