import json

import pytest
import soundfile
import torch
from helpers import BLEND, report
from test_audio.test_separate_sound import RATE, SCENES, least_gain, misfits, room


def save(path, sound, rate=RATE):
    soundfile.write(path, sound.T.numpy(), rate)
    return path


def read(folder, stem):
    paths = sorted(folder.glob(f"{stem}_*"))
    return torch.cat([torch.from_numpy(soundfile.read(p, always_2d=True)[0].T) for p in paths])


@pytest.mark.parametrize("scene", SCENES)
def test_separate_and_apply(scene, cli, tmp_path):
    images = SCENES[scene]() / 20
    wav, first = save(tmp_path / "z.wav", images.sum(0)), tmp_path / "first"
    said = cli("separate", wav, "--components", len(images), "--out", first)
    assert f"by the {'instantaneous' if scene == 'panned' else 'room'} model, with a window" in said
    sources = read(first, "source")
    assert least_gain(sources, images) > 6

    cli("apply", first / "report.json", wav, "--out", tmp_path / "again")
    assert torch.equal(read(tmp_path / "again", "source"), sources)
    cli("apply", first / "report.json", wav, "--without", 1, "--out", tmp_path / "rest")
    rest = read(tmp_path / "rest", "rebuilt")
    torch.testing.assert_close(rest[0], sources[1:].sum(0), atol=2e-4, rtol=0)


def test_separate_recorders(cli, tmp_path):
    images = room(2, 2, seconds=12) / 20
    z = images.sum(0)
    a, b = save(tmp_path / "a.wav", z[0, RATE:, None].T), save(tmp_path / "b.wav", z[1:, :-4000])
    assert "lined up b.wav, which starts 1.00" in cli("separate", a, b, "--out", tmp_path / "o")
    sources = read(tmp_path / "o", "source")
    assert sources.shape == (2, 11 * RATE)
    assert misfits(sources[:, :-RATE], images[:, 0, RATE:-RATE]).amin(1).max() < 0.2
    later = save(tmp_path / "c.wav", z[1:, 2 * RATE :])
    said = cli("apply", tmp_path / "o/report.json", a, later, "--out", tmp_path / "p")
    assert "did not start as in the report" in said


def test_the_flag_forces_either_model(cli, tmp_path, voices):
    echoing = save(tmp_path / "room.wav", room(2, 2).sum(0) / 20)
    said = cli("separate", echoing, "--model", "instantaneous", "--out", tmp_path / "a")
    assert "add --model room" in said and report(tmp_path / "a")["filter"] is None
    plain = save(tmp_path / "plain.wav", BLEND @ voices / 20)
    assert "by the tiles method" in cli("separate", plain, "--out", tmp_path / "b")
    assert "room model" in cli("separate", plain, "--model", "room", "--out", tmp_path / "c")
    cli(
        "separate",
        plain,
        "--model",
        "room",
        "--method",
        "ica",
        "--out",
        tmp_path / "d",
        fails="--method",
    )


def test_filters_that_do_not_fit_are_refused(cli, tmp_path):
    z = room(2, 2).sum(0) / 20
    wav, stored = save(tmp_path / "z.wav", z), tmp_path / "o/report.json"
    cli("separate", wav, "--out", tmp_path / "o")
    cli(
        "apply",
        stored,
        save(tmp_path / "y.wav", z, 16_000),
        "--out",
        tmp_path / "p",
        fails="8000 Hz",
    )
    content = report(tmp_path / "o")
    content["filter"]["window"] //= 2
    stored.write_text(json.dumps(content))
    cli("apply", stored, wav, "--out", tmp_path / "p", fails="its filter is damaged")


@pytest.mark.parametrize(
    ("make", "count"), [(lambda: room(1, 2), 1), (lambda: room(2, 4), 2), (SCENES["panned"], 3)]
)
def test_the_command_counts_and_writes_only_the_sources(make, count, cli, tmp_path):
    wav = save(tmp_path / "z.wav", make().sum(0) / 20)
    assert f"counted {count} source(s)" in cli("separate", wav, "--out", tmp_path / "o")
    assert len(read(tmp_path / "o", "source")) == count
