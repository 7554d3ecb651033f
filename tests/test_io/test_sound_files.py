import numpy as np
import pytest
import scipy
import soundfile
from helpers import BLEND, correlation, error, report

from torchfca._audio import stream
from torchfca._core import sampling
from torchfca._io.formats import open_mixtures
from torchfca._io.options import ReadOptions
from torchfca._io.sound import files as sound


@pytest.fixture
def stereo(voices):
    z = (BLEND @ voices).T.numpy()
    return z / abs(z).max() * 0.9


@pytest.mark.parametrize(
    ("name", "subtype", "most"),
    [
        ("a.wav", "PCM_U8", 0.01),
        ("a.WAV", "PCM_16", 0.002),
        ("a.wav", "PCM_24", 0.002),
        ("a.wav", "PCM_32", 0.002),
        ("a.wav", "FLOAT", 0.002),
        ("音 a.flac", "PCM_24", 0.002),
        ("a.ogg", "VORBIS", 0.05),
        ("a.mp3", "MPEG_LAYER_III", 0.05),
    ],
)
def test_sources_keep_format_rate_and_polarity(name, subtype, most, stereo, voices, cli, tmp_path):
    soundfile.write(tmp_path / name, stereo, 16_000, subtype)
    cli("separate", tmp_path / name, "--out", tmp_path / "out")
    assert error(BLEND, report(tmp_path / "out")["mixing"]) < most
    paths = sorted((tmp_path / "out").glob("source_*"))
    info, found = soundfile.info(paths[1]), [soundfile.read(path)[0] for path in paths]
    assert (info.subtype, info.samplerate, info.frames) == (subtype, 16_000, len(stereo))
    assert 0.8 < abs(found[0]).max() < 1
    for voice in voices:
        assert max(correlation(voice, source) for source in found) > 0.98


def test_mono_files_of_unequal_rates_and_lengths(stereo, cli, tmp_path):
    paths = tmp_path / "low.wav", tmp_path / "high.flac"
    soundfile.write(paths[0], stereo[:, 0], 8000)
    soundfile.write(paths[1], scipy.signal.resample_poly(stereo[:-500, 1], 441, 80), 44_100)
    cli("separate", *paths, "--out", tmp_path / "out", fails="--crop")
    assert "resampled" in cli("separate", *paths, "--out", tmp_path / "out", "--crop")
    assert error(BLEND, report(tmp_path / "out")["mixing"]) < 0.02
    assert soundfile.info(tmp_path / "out/source_1.wav").samplerate == 8000


@pytest.mark.parametrize(
    ("name", "rate"), [("a.wav", 8000), ("a.wav", 11_025), ("a.mp3", 8000), ("a.ogg", 8000)]
)
def test_blocks_join_without_a_seam(name, rate, stereo, tmp_path, monkeypatch):
    paths = [tmp_path / name, tmp_path / "b.wav"]
    soundfile.write(paths[0], np.tile(stereo[:, 0], 4), rate)
    soundfile.write(paths[1], np.tile(stereo[:, 1], 4), 8000)
    whole = open_mixtures(paths, ReadOptions(crop=True)).load()
    monkeypatch.setattr(stream, "_BLOCK_SAMPLES", 1)
    np.testing.assert_allclose(
        open_mixtures(paths, ReadOptions(crop=True)).load(), whole, atol=1e-5
    )


def test_a_long_recording_is_never_loaded_whole(stereo, cli, tmp_path, monkeypatch):
    for module in (stream, sampling):
        monkeypatch.setattr(module, "ENOUGH_SAMPLES", 1 << 16)
    monkeypatch.setattr(stream, "_BLOCK_SAMPLES", 1 << 16)
    monkeypatch.setattr(sound.SoundFiles, "load", None)
    soundfile.write(tmp_path / "long.wav", np.tile(stereo, (12, 1)), 8000)
    cli("separate", tmp_path / "long.wav", "--out", tmp_path / "out")
    saved = report(tmp_path / "out")
    assert error(BLEND, saved["mixing"]) < 0.003
    expected = np.tile(stereo @ saved["unmixing"][0], 12)
    assert correlation(soundfile.read(tmp_path / "out/source_1.wav")[0], expected) > 0.99999


def test_apply_gives_the_same_sources_or_leaves_one_out(stereo, voices, cli, tmp_path):
    path, out = tmp_path / "a.wav", tmp_path / "out"
    soundfile.write(path, stereo, 8000)
    cli("separate", path, "--out", out)
    cli("apply", out / "report.json", path, "--out", tmp_path / "again")
    assert (tmp_path / "again/source_1.wav").read_bytes() == (out / "source_1.wav").read_bytes()
    cli("apply", out / "report.json", path, "--without", 2, "--out", tmp_path / "less")
    rebuilt, kept = (
        soundfile.read(tmp_path / "less/rebuilt_1.wav")[0],
        soundfile.read(out / "source_1.wav")[0],
    )
    assert rebuilt.shape == stereo.shape and correlation(rebuilt[:, 1], kept) > 0.9999
    cli(
        "apply",
        out / "report.json",
        path,
        "--without",
        3,
        "--out",
        tmp_path / "x",
        fails="from 1 to 2",
    )
    cli("apply", out / "report.json", path, path, "--out", tmp_path / "x", fails="hold 4")
    cli("apply", path, path, "--out", tmp_path / "x", fails="cannot be read as a report")


def test_a_delay_warns_on_the_command_line(stereo, cli, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.stack([stereo[5:, 0], stereo[:-5, 1]], 1), 8000)
    assert "torchfca: warning: one source holds a copy" in cli(
        "separate", tmp_path / "a.wav", "--model", "instantaneous", "--out", tmp_path / "out"
    )
    assert report(tmp_path / "out")["warnings"]


def test_a_streamed_wav_is_not_taken_for_a_truncated_one(stereo, tmp_path):
    soundfile.write(tmp_path / "a.wav", stereo, 8000)
    raw = bytearray((tmp_path / "a.wav").read_bytes())
    raw[4:8] = raw[40:44] = b"\xff" * 4
    (tmp_path / "a.wav").write_bytes(raw)
    np.testing.assert_allclose(
        open_mixtures([tmp_path / "a.wav"], ReadOptions()).load().T, stereo, atol=1e-4
    )


def test_an_mp3_without_a_length_tag_is_not_taken_for_a_truncated_one(stereo, cli, tmp_path):
    path = tmp_path / "a.mp3"
    soundfile.write(path, stereo, 44_100, bitrate_mode="CONSTANT", compression_level=0.5)
    raw = path.read_bytes()
    path.write_bytes(raw[raw.index(b"\xff\xfb", 100) :])
    assert "no length tag" in cli("separate", path, "--out", tmp_path / "out")
    assert soundfile.info(tmp_path / "out/source_1.mp3").frames >= len(stereo)


def test_a_flac_from_a_pipe_has_no_length_but_is_read(stereo, tmp_path):
    soundfile.write(tmp_path / "a.flac", stereo, 8000)
    raw = bytearray((tmp_path / "a.flac").read_bytes())
    raw[22:42] = bytes(20)  # the count of samples, and their checksum
    (tmp_path / "a.flac").write_bytes(raw)
    found = open_mixtures([tmp_path / "a.flac"], ReadOptions()).load()
    np.testing.assert_allclose(found.T, stereo, atol=1e-4)
