import json
import signal

import numpy as np
import pytest
import soundfile
import torch
from helpers import BLEND, ROOT, as_saved, correlation, error, interrupt, report, torchrun
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchfca import FCA
from torchfca._cli.entry import main

CONFIGS = ROOT / "configs"
QUICK = [
    CONFIGS / "matrices.yaml",
    "data.size=[40,60]",
    "data.patch=[20,20]",
    "data.batch_size=3",
    "epochs=60",
]


def metrics(out):
    return [json.loads(line) for line in (out / "metrics.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("name", ["images", "audio", "matrices"])
def test_the_shipped_configs(name, cli, tmp_path):
    cli("train", CONFIGS / f"{name}.yaml", "--out", tmp_path)
    assert metrics(tmp_path)[-1]["error"] < (0.03 if name == "matrices" else 0.005)
    mixing = torch.tensor(report(tmp_path)["mixing"])
    layer = FCA(len(mixing), orthogonal=name == "matrices").eval()
    layer.load_state_dict(torch.load(tmp_path / "layer.pt", weights_only=True))
    assert error(mixing, layer.mixing) < 1e-4


NO_NOISE_TERM = ["noise_weight=0", "contrast_options={}"]


def test_the_patch_config_is_the_recommended_layer_and_gives_no_negatives(cli, tmp_path, photos):
    paths = [str(tmp_path / name) for name in ("a.png", "b.png")]
    z = as_saved(torch.tensordot(BLEND, photos[:2], 1), noise=1)
    for image, path in zip(z, paths, strict=True):
        Image.fromarray(image.byte().numpy()).save(path)
    cli("train", CONFIGS / "patches.yaml", f"data.files={paths}", "--out", tmp_path / "run")
    cli("apply", tmp_path / "run", *paths, "--out", tmp_path / "out")
    for number, photo in enumerate(photos[:2], 1):
        assert (
            correlation(np.array(Image.open(tmp_path / f"out/source_{number}.png")), photo) > 0.99
        )

    layer, crops = FCA.for_images(2).eval(), z[:, :256].unfold(1, 64, 64).unfold(2, 64, 64) / 255
    layer.load_state_dict(torch.load(tmp_path / "run/layer.pt", weights_only=True))
    loss = layer.loss(layer(crops.flatten(1, 2).transpose(0, 1)))
    assert float(loss.detach()) == pytest.approx(metrics(tmp_path / "run")[-1]["loss"], abs=1e-4)
    torch.testing.assert_close(layer.mixing, torch.tensor(report(tmp_path / "run")["mixing"]))


@pytest.mark.parametrize(
    "extra", [[], ["orthogonal=false"], ["orthogonal=true", "contrast=kurtosis", *NO_NOISE_TERM]]
)
def test_the_patch_config_on_a_pair_from_a_folder(extra, cli, tmp_path, photos):
    for number, photo in enumerate(as_saved(photos[:3, :200, :200])):
        Image.fromarray(photo.byte().numpy()).save(tmp_path / f"{number}.png")
    source = [f"data.pair_from={tmp_path}", "data.noise=1"] if extra else ["data.size=[200,200]"]
    cli("train", CONFIGS / "patches.yaml", *source, *extra, "--out", tmp_path / "run")
    is_orthogonal = "orthogonal=true" in extra
    assert metrics(tmp_path / "run")[-1]["error"] < (0.08 if is_orthogonal else 0.01)
    layer = FCA(2, embedding="patches", orthogonal=is_orthogonal)
    layer.load_state_dict(torch.load(tmp_path / "run/layer.pt", weights_only=True))


@pytest.mark.filterwarnings("default::torchfca.errors.FCAWarning")
def test_a_layer_that_jpeg_has_misled_gets_a_warning(cli, tmp_path, photos):
    z = as_saved(torch.tensordot(BLEND, photos[2:, 3:, 5:], 1), quality=80)
    paths = [str(tmp_path / name) for name in ("a.png", "b.png")]
    for image, path in zip(z, paths, strict=True):
        Image.fromarray(image.byte().numpy()).save(path)
    for downsample in (1, 3):
        out, option = tmp_path / str(downsample), f"embedding_options.downsample={downsample}"
        options = [f"data.files={paths}", option, "contrast=entropy", *NO_NOISE_TERM]
        said = cli("train", CONFIGS / "patches.yaml", *options, "--out", out)
        is_wrong = error(BLEND, report(out)["mixing"]) > 0.05
        assert is_wrong == (downsample == 1) == bool(report(out)["warnings"]) == ("off by" in said)


@pytest.mark.parametrize("layout", ["files", "stereo files", "subfolders"])
def test_own_files(layout, cli, tmp_path, voices):
    folder = tmp_path / "data"
    for number, part in enumerate((BLEND @ voices / 9).chunk(2, 1)):
        (folder / str(number)).mkdir(parents=True)
        if layout == "subfolders":
            for channel in range(2):
                soundfile.write(folder / f"{number}/{channel}.wav", part[channel], 8000)
        else:
            soundfile.write(folder / f"{number}.wav", part.T, 8000)
    source = {"files": [str(folder / "0.wav")]} if layout == "files" else {"folder": str(folder)}
    config = tmp_path / "own.yaml"
    config.write_text(json.dumps({"data": source, "embedding": "stft", "contrast": "tiles"}))
    cli(
        "train",
        config,
        "data.patch=[4000]",
        "patience=20",
        "optimizer.lr=1e-2",
        "--out",
        tmp_path / "run",
    )
    assert error(BLEND, report(tmp_path / "run")["mixing"]) < 0.08
    cli(
        "apply",
        tmp_path / "run/report.json",
        *folder.glob("0.wav"),
        *sorted(folder.glob("0/*")),
        "--out",
        tmp_path / "new",
    )
    assert (tmp_path / "new/source_2.wav").exists()


@pytest.mark.parametrize("suffix", ["wav", "npy"])
def test_data_that_are_read_as_needed_train_as_those_in_memory(
    suffix, cli, tmp_path, voices, monkeypatch
):
    for number, part in enumerate((BLEND @ voices / 9).chunk(3, 1)):
        (tmp_path / f"data/{number}").mkdir(parents=True)
        path = tmp_path / f"data/{number}/both.{suffix}"
        soundfile.write(path, part.T, 8000) if suffix == "wav" else np.save(path, part)
    run = [CONFIGS / "audio.yaml", "data.synthetic=null", f"data.folder={tmp_path / 'data'}"]
    run += ["data.patch=[1900]", "epochs=2", "tol=0", "steps_per_epoch=3"]
    cli("train", *run, "--out", tmp_path / "kept")
    monkeypatch.setattr("torchfca._runs.mixture_data._BYTES_KEPT", 0)
    monkeypatch.setattr("torchfca._io.sound.files.SoundFiles.load", None)
    cli("train", *run, "--out", tmp_path / "read")
    assert metrics(tmp_path / "read") == metrics(tmp_path / "kept")
    cli("train", *run, "--out", tmp_path / "kept", "--resume")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert main(["train", *map(str, QUICK), "--out", str(out)]) == 0
    return out


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_resuming_ends_as_an_unbroken_run(signal_number, whole, cli, tmp_path):
    out = tmp_path / "broken"
    assert (
        interrupt(["train", *QUICK, "--out", out], (out / "checkpoint.pt").exists, signal_number)
        != 0
    )
    assert len(metrics(out)) < 60 and not (out / "layer.pt").exists()
    cli("train", *QUICK, "--out", out, "--resume")
    assert metrics(out) == metrics(whole) and report(out) == report(whole)


def test_two_ranks_equal_one(whole, tmp_path):
    assert (
        torchrun("-m", "torchfca", "train", *QUICK, "--out", tmp_path / "two").count("epochs") == 1
    )
    np.testing.assert_allclose(
        report(tmp_path / "two")["mixing"], report(whole)["mixing"], atol=1e-8
    )


def test_an_earlier_run_is_protected(cli, tmp_path):
    run = ["train", *QUICK, "epochs=3", "tensorboard=true"]
    cli(*run, "--out", tmp_path)
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("loss")
    assert [event.value for event in logged] == pytest.approx(
        [m["loss"] for m in metrics(tmp_path)]
    )
    cli(*run, "--out", tmp_path, fails="--resume")
    cli(*run, "seed=1", "--out", tmp_path, "--resume", fails="seed = 0, not 1")
    cli("train", tmp_path / "config.yaml", "--out", tmp_path, "--resume")
    (tmp_path / "checkpoint.pt").write_bytes(b"torn")
    cli(*run, "--out", tmp_path, "--resume", fails="checkpoint.pt cannot be read")
    cli(*run, "seed=1", "--out", tmp_path, "--force")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimiser.lr=1", "did you mean 'optimizer'"),
        ("data.batchsize=1", "did you mean 'data.batch_size'"),
        ("epochs=many", "epochs must be of type int"),
        ("data.jpeg=true", "data.jpeg must be of type int, not True"),
        ("data.size=[1,a]", "data.size must be of type int, not 'a'"),
        ("optimizer=adam", "optimizer must be of type dict"),
        ("epochs", "KEY=VALUE"),
        ("schedule=cosin", "did you mean 'cosine'"),
        ("contrast_options.order=6", "option"),
        ("data.synthetic=null", "exactly one"),
        ("data.pair_from=x", "leave out data.sources"),
        ("data.patch=[900,900]", "does not fit"),
        ("embedding=stft", "do not suit"),
        ("device=cuda:99", "not available"),
        ("version=2", "upgrade"),
    ],
)
def test_bad_settings(override, message, cli, tmp_path):
    cli("train", *QUICK, override, "--out", tmp_path / "run", fails=message)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("brightness", [1.0, 0.7])
def test_two_copies_of_one_image_get_a_warning(brightness, cli, tmp_path, photos):
    grey = (128 + 40 * photos[0]).clamp(0, 255).round()
    paths = [str(tmp_path / name) for name in ("a.png", "b.png")]
    for image, path in zip((grey, (brightness * grey).round()), paths, strict=True):
        Image.fromarray(image.byte().numpy()).save(path)
    options = [f"data.files={json.dumps(paths)}", "epochs=2", "--out", tmp_path / "o"]
    assert "hold only 1 different signal" in cli("train", CONFIGS / "images.yaml", *options)
