"""We remove only what we wrote, and only once its replacement exists."""

import os

import pytest
import soundfile
import torch
import torchvision
import yaml
from helpers import BLEND, report
from test_evaluation.test_evaluation import make_caltech

from test_cli.test_command_line import contents
from test_cli.test_train_command import QUICK, metrics
from torchfca import Trainer
from torchfca._cli import separate
from torchfca._cli.arguments import METHODS, _build_parser
from torchfca.errors import DivergenceError
from torchfca.evaluation._images import download_caltech256
from torchfca.evaluation._methods import _METHODS

SHORT = [*QUICK, "epochs=3"]


@pytest.fixture
def sounds(voices, tmp_path):
    paths = [tmp_path / "a.wav", tmp_path / "b.wav"]
    for path, channel in zip(paths, BLEND @ voices / 20, strict=True):
        soundfile.write(path, channel.numpy(), 8000)
    return paths


@pytest.mark.parametrize("through_a_link", [False, True])
def test_no_flag_replaces_an_input(through_a_link, sounds, cli, tmp_path):
    out = tmp_path / "d"
    cli("separate", *sounds, "--out", out)
    (tmp_path / "link").symlink_to(out)
    given = sorted((tmp_path / "link" if through_a_link else out).glob("source_*"))
    before = contents(out)
    cli("separate", *given, "--out", out, "--force", fails="as an input")
    cli("apply", out / "report.json", *given, "--out", out, "--force", fails="as an input")
    assert contents(out) == before


def test_a_report_that_is_applied_into_its_own_folder_stays(sounds, cli, tmp_path):
    out = tmp_path / "d"
    cli("separate", *sounds, "--out", out)
    before = {path: raw for path, raw in contents(out).items() if path.suffix != ".png"}
    cli("apply", out / "report.json", *sounds, "--without", 1, "--out", out, "--force")
    assert before.items() <= contents(out).items() and (out / "rebuilt_2.wav").exists()


def test_force_keeps_a_file_that_is_not_ours(sounds, cli, tmp_path):
    (tmp_path / "report.json").write_text("mine")
    assert "kept as kept-1-report.json" in cli("separate", *sounds, "--out", tmp_path, "--force")
    assert (tmp_path / "kept-1-report.json").read_text() == "mine" and report(tmp_path)["mixing"]


def test_the_demo_knows_its_own_files(cli, tmp_path):
    (tmp_path / "room.wav").write_text("mine")
    for _ in range(2):
        cli("demo", "--out", tmp_path, "--force")
    assert [path.read_text() for path in tmp_path.glob("kept*")] == ["mine"]


@pytest.mark.parametrize("flag", ["--resume", "--force"])
def test_training_leaves_the_users_config_and_logs(flag, cli, tmp_path):
    config, log = tmp_path / "config.yaml", tmp_path / "tensorboard/events.out.tfevents.1"
    config.write_text("# mine\n" + QUICK[0].read_text().replace("cosine", "plateau"))
    log.parent.mkdir()
    log.write_text("mine")
    before = contents(tmp_path)
    for epochs in (3, 4):
        cli("train", config, *QUICK[1:], f"epochs={epochs}", "--out", tmp_path, flag)
        assert before.items() <= contents(tmp_path).items()
        assert yaml.safe_load((tmp_path / "config.used.yaml").read_text())["epochs"] == epochs


def test_resuming_does_not_replace_a_foreign_file(cli, tmp_path):
    (tmp_path / "config.yaml").write_text("epochs: 7")
    cli("train", *SHORT, "--out", tmp_path, "--resume", fails="config.yaml exists")


@pytest.mark.parametrize("epoch", [1, 3])
def test_an_earlier_run_outlives_a_forced_one_that_fails(epoch, cli, tmp_path, monkeypatch):
    run = ["train", *SHORT, "tensorboard=true", "--out", tmp_path]
    cli(*run)
    before = {path.name: raw for path, raw in contents(tmp_path).items() if raw}
    cli(*run, "optimizer.lr=.inf", "--force", fails="finite")
    run_epoch = Trainer._run_epoch

    def diverge(trainer, model, batches, number):
        if number == epoch:
            raise DivergenceError("the loss is not finite")
        return run_epoch(trainer, model, batches, number)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "_run_epoch", diverge)
        said = "nothing was written" if epoch == 1 else "the run before is in"
        cli(*run, "seed=1", "--force", fails=said)
    home = tmp_path if epoch == 1 else next(tmp_path.glob("replaced-*"))
    assert {path.name: raw for path, raw in contents(home).items() if raw} == before
    cli(*run, "seed=1", "--force" if epoch == 1 else "--resume")
    assert len(metrics(tmp_path)) == 3 and not [
        *tmp_path.glob("replaced-*"),
        *tmp_path.glob("kept*"),
    ]


def test_an_interrupted_extraction_is_not_taken_for_the_whole(tmp_path, monkeypatch):
    calls = []

    def extract(url, home, scratch, **_):
        calls.append(url)
        make_caltech(tmp_path / f"call{len(calls)}", (1, 2))
        (tmp_path / f"call{len(calls)}/caltech256").rename(scratch)
        if len(calls) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(torchvision.datasets.caltech, "download_and_extract_archive", extract)
    make_caltech(tmp_path / "root", (1, 2))
    whole = contents(tmp_path / "root")
    cut, lost, *_ = sorted(tmp_path.glob("root/**/*.jpg"))
    os.truncate(cut, 100)
    lost.unlink()
    with pytest.raises(KeyboardInterrupt):
        download_caltech256(tmp_path / "root")
    for _ in range(2):
        download_caltech256(tmp_path / "root")
    assert len(calls) == 2 and whole.items() <= contents(tmp_path / "root").items()


ALIASES = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data: " + "[" * 3000, "nests over"),
        (ALIASES, "expands to over"),
        ("data: &a {data: *a}", "expands to over"),
        ('version: "1"', "must be a plain number"),
        ("out: 2024-13-45", "not valid YAML"),
        ("data: {synthetic: voices, size: [9000000000000]}", "out of memory"),
    ],
    ids=["deep", "aliases", "a loop", "version", "date", "size"],
)
def test_a_bad_config_gets_one_short_line(text, message, cli, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    said = cli("train", tmp_path / "a.yaml", "--out", tmp_path / "o", fails=message)
    assert len(said) < 120 + len(str(tmp_path))


def test_running_out_of_memory_gets_one_line(sounds, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(separate, "unmix", lambda *_, **__: torch.empty(1 << 58))
    cli("separate", *sounds, "--out", tmp_path / "o", fails="out of memory")


def test_every_flag_has_help():
    (commands,) = _build_parser()._subparsers._group_actions
    for parser in commands.choices.values():
        for action in parser._actions:
            assert action.help and not action.help.startswith("default"), action.dest
            assert all(
                choice in parser.format_help().replace("-\n", "-").replace("  ", "")
                for choice in action.choices or ()
            )
    assert tuple(_METHODS) == METHODS
