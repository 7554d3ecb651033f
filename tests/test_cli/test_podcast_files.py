"""The command on close microphones, large arrays, and the files of phones and cameras."""

import os
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile
import torch
from helpers import BLEND, correlation, report
from test_audio.test_close_microphones import decibels, podcast, with_fast_clock
from test_audio.test_separate_sound import RATE, room

from test_cli.test_room_files import read, save
from torchfca._io.formats import open_mixtures
from torchfca._io.options import ReadOptions
from torchfca._io.sound.codec import Recording


def save_in_container(path, sound, codec="aac", has_video=False, rate=RATE):
    options = {"movflags": "faststart"} if path.suffix in (".m4a", ".mp4") else {}
    with av.open(str(path), "w", options=options) as container:
        video = container.add_stream("mpeg4", 5, width=32, height=32) if has_video else None
        if sound is not None:
            layout = "stereo" if len(sound) == 2 else "mono"
            track = container.add_stream(codec, rate, layout=layout, bit_rate=96_000)
            frame = av.AudioFrame.from_ndarray(sound.float().contiguous().numpy(), "fltp", layout)
            frame.sample_rate, frame.pts = rate, 0
            container.mux([*track.encode(frame), *track.encode()])
        if video is not None:
            picture = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8), "rgb24")
            container.mux([*video.encode(picture), *video.encode()])
    return path


def test_close_microphones_are_recognised_and_their_drift_is_kept(cli, tmp_path):
    own, z = (x / 20 for x in podcast(2, 20))
    z = with_fast_clock(z, 50)
    files = [save(tmp_path / f"{name}.wav", x[None]) for name, x in zip("ab", z, strict=True)]
    said = cli("separate", *files, "--out", tmp_path / "o")
    assert "each talker has a close microphone" in said and "ppm faster" in said
    assert "warning" not in said
    gain = report(tmp_path / "o")["filter"]["estimated_gains"][0]
    assert gain > 10 and f"a.wav {gain:.1f} dB" in said
    tracks = read(tmp_path / "o", "source")
    assert decibels(tracks[:, :-RATE], own[:, :-RATE]).min() > 20
    assert report(tmp_path / "o")["filter"]["drifts"] == pytest.approx([0, 50e-6], abs=5e-7)

    cli("apply", tmp_path / "o/report.json", *files, "--out", tmp_path / "again")
    assert torch.equal(read(tmp_path / "again", "source"), tracks)
    cli("apply", tmp_path / "o/report.json", *files, "--without", 2, "--out", tmp_path / "rest")
    assert decibels(read(tmp_path / "rest", "rebuilt")[:1, :-RATE], own[:1, :-RATE]) > 25


def test_the_flag_forces_either_reference(cli, tmp_path):
    close = save(tmp_path / "close.wav", podcast(2)[1] / 20)
    assert "warning" not in cli("separate", close, "--reference", "first", "--out", tmp_path / "a")
    loud, faint = read(tmp_path / "a", "source").std(1)
    assert faint < 0.3 * loud
    array = save(tmp_path / "array.wav", room(2, 2).sum(0) / 20)
    said = cli("separate", array, "--reference", "own", "--out", tmp_path / "b")
    assert "not clearly louder" in said and report(tmp_path / "b")["filter"]["own_microphones"]


def test_arrays_of_up_to_32_microphones(cli, tmp_path):
    z = room(2, 33, seconds=2).sum(0) / 20
    cli("separate", save(tmp_path / "33.wav", z), "--out", tmp_path / "a", fails="at most 32")
    wav = save(tmp_path / "32.wav", z[:32])
    said = cli("separate", wav, "--components", 2, "--out", tmp_path / "b")
    assert "by the room model" in said and len(read(tmp_path / "b", "source")) == 2


@pytest.mark.parametrize("name", ["phone.m4a", "camera.mp4", "CAMERA.MOV"])
def test_the_sound_of_phones_and_cameras(name, cli, tmp_path, voices):
    path = save_in_container(tmp_path / name, BLEND @ voices / 20, has_video="m4a" not in name)
    cli("separate", path, "--out", tmp_path / "o")
    assert soundfile.info(tmp_path / "o/source_1.flac").subtype == "PCM_24"
    sources = read(tmp_path / "o", "source")[:, : voices.shape[1]]
    assert min(max(abs(correlation(x, y)) for y in sources) for x in voices) > 0.98


def test_containers_without_whole_sound_are_refused(cli, tmp_path, voices):
    mute = save_in_container(tmp_path / "mute.mp4", None, has_video=True)
    cli("separate", mute, "--out", tmp_path / "o", fails="no sound track")
    whole = save_in_container(tmp_path / "whole.m4a", BLEND @ voices / 20).read_bytes()
    for content in (whole[: len(whole) // 2], whole[:100], b"#EXTM3U\nwhole.m4a\n"):
        (tmp_path / "cut.m4a").write_bytes(content)
        cli("separate", tmp_path / "cut.m4a", "--out", tmp_path / "o", fails="truncated")


@pytest.mark.parametrize(("suffix", "subtype"), [("mp3", "MPEG_LAYER_III"), ("ogg", "OPUS")])
def test_lossy_output_has_the_highest_quality_or_none_is_lost(suffix, subtype, cli, tmp_path):
    path, z = tmp_path / f"z.{suffix}", BLEND @ podcast(2, 8)[0] / 20
    soundfile.write(path, z.T.numpy(), 3 * RATE, subtype, compression_level=0)
    assert "--lossless" in cli("separate", path, "--out", tmp_path / "lossy")
    cli("apply", tmp_path / "lossy/report.json", path, "--lossless", "--out", tmp_path / "exact")
    assert (tmp_path / "exact/source_1.flac").exists()
    exact, lossy = (read(tmp_path / name, "source")[:1] for name in ("exact", "lossy"))
    soundfile.write(path, exact.T.numpy(), 3 * RATE, subtype)
    by_default = torch.from_numpy(soundfile.read(path)[0])[None]
    assert decibels(lossy, exact) > decibels(by_default, exact) + 3


def save_tracks(path, tracks, codec="pcm_f32le", lost=range(0), starts=(0, 0), title=None):
    """Each track (channels, T) as a stream, without the packets whose numbers are `lost`."""
    with av.open(str(path), "w") as container:
        container.metadata["title"] = title or ""
        layouts = ["stereo" if len(sound) == 2 else "mono" for sound in tracks]
        streams = [container.add_stream(codec, RATE, layout=layout) for layout in layouts]
        for stream, sound, layout, start in zip(streams, tracks, layouts, starts, strict=False):
            packets = []
            for number, part in enumerate(sound.float().split(1000, 1)):
                frame = av.AudioFrame.from_ndarray(part.contiguous().numpy(), "fltp", layout)
                frame.sample_rate, frame.pts = RATE, start + 1000 * number
                frame.time_base = Fraction(1, RATE)
                packets += stream.encode(frame)
            packets += stream.encode()
            container.mux([packet for k, packet in enumerate(packets) if k not in lost])
    return path


def opened(*paths):
    return open_mixtures(paths, ReadOptions())


@pytest.mark.parametrize("lost", [range(5, 6), range(5, 13)])
def test_a_gap_keeps_the_time(lost, tmp_path, voices):
    z = (BLEND @ voices / 20).float()
    files = opened(save_tracks(tmp_path / "gap.mkv", [z], lost=lost))
    z[:, 1000 * lost.start : 1000 * lost.stop] = 0
    assert torch.equal(files.load(), z) and "1 gap(s), the first at 0.62 s" in files.notes[0]


def test_a_gap_in_an_mp4_is_no_truncation(tmp_path, voices):
    whole, gapped = (
        opened(
            save_tracks(tmp_path / f"{len(lost)}.mp4", [BLEND @ voices / 20], "aac", lost)
        ).load()
        for lost in (range(0), range(5, 13))
    )
    assert gapped.shape == whole.shape and correlation(gapped[:, -RATE:], whole[:, -RATE:]) > 0.99


@pytest.mark.parametrize("kept", [0.5, 0.99])
def test_a_truncated_matroska_file_is_refused(kept, cli, tmp_path, voices):
    path = save_tracks(tmp_path / "cut.mkv", [BLEND @ voices / 20])
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    cli("separate", path, "--out", tmp_path / "o", fails="truncated")


def test_a_tag_in_another_encoding(tmp_path, voices):
    path = save_tracks(tmp_path / "tag.m4a", [BLEND @ voices / 20], "aac", title="Cafe talk")
    content = path.read_bytes()
    assert b"Cafe" in content
    path.write_bytes(content.replace(b"Cafe", "Café".encode("latin-1")))
    assert len(opened(path).load()) == 2


@pytest.mark.parametrize("copies", [1, 2])
def test_a_track_for_each_microphone(copies, tmp_path, voices):
    z = (BLEND @ voices / 20).float()
    tracks = [z[:1].repeat(copies, 1), z[1:, 2000:].repeat(copies, 1)]
    path = save_tracks(tmp_path / "tracks.mkv", tracks, starts=(0, 2000))
    z[1, :2000] = 0
    assert torch.equal(opened(path).load(), z)
    assert "the first of the 2 sound tracks" in opened(path, path).notes[0]


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("declared", [0, 24_000])
def test_a_wav_whose_recorder_crashed(declared, subtype, tmp_path, voices):
    path = tmp_path / "z.wav"
    soundfile.write(path, (BLEND @ voices / 20).T.numpy(), RATE, subtype)
    whole, content = opened(path).load(), bytearray(path.read_bytes())
    place = content.index(b"data") + 4
    content[4:8] = (place - 4 + declared).to_bytes(4, "little")
    content[place : place + 4] = declared.to_bytes(4, "little")
    path.write_bytes(content)
    files = opened(path)
    assert torch.equal(files.load(), whole) and "not closed by its recorder" in files.notes[0]


@pytest.mark.parametrize("declared", [0, 2**32 - 1])
def test_an_unfinished_wav_above_4_gib_is_read_to_its_end(declared, tmp_path, voices):
    path, sound = tmp_path / "z.wav", (BLEND @ voices / 20).float()
    soundfile.write(path, sound.T.numpy(), RATE, "FLOAT")
    header, samples = path.read_bytes().split(b"data", 1)
    with path.open("wb") as file:
        file.write(header + b"data" + declared.to_bytes(4, "little") + samples[4:])
        file.seek(2**32, os.SEEK_CUR)  # The gap takes no room on the disk.
        file.write(samples[4:])
    recording, length = Recording(path, ReadOptions()), sound.shape[1]
    assert recording.length == 2 * length + 2**32 // 8
    assert torch.equal(recording.read(length + 2**29, recording.length, RATE, "float32"), sound)
    with recording.create(str(tmp_path / "out"), 2, RATE) as output:
        assert output.format == "RF64"


@pytest.mark.parametrize(("later", "rate"), [(1, RATE), (2, 2 * RATE)])
def test_a_stream_that_changes_its_form_is_read_whole(later, rate, tmp_path):
    def tone(channels, rate):
        return 0.3 * torch.sin(2 * torch.pi * 440 * torch.arange(rate) / rate).expand(channels, -1)

    first = save_in_container(tmp_path / "a.aac", tone(2, RATE))
    second = save_in_container(tmp_path / "b.aac", tone(later, rate), rate=rate)
    (tmp_path / "z.aac").write_bytes(first.read_bytes() + second.read_bytes())
    recording = Recording(tmp_path / "z.aac", ReadOptions())
    assert "changes its channels or its rate at 1." in recording.notes[-1]
    end = recording.read(recording.length - 3 * RATE // 4, recording.length, RATE, "float32")
    end = end[:, : RATE // 2]
    assert (2 * torch.fft.rfft(end).abs().argmax(1)).tolist() == [440, 440]
    assert end.std(1).tolist() == pytest.approx([0.3 / 2**0.5] * 2, rel=0.05)


@pytest.mark.parametrize(
    "tail", [bytes(5000), b"ID3" + b"x" * 5000, b"note\x88\x13\0\0" + b"x" * 5000]
)
def test_what_follows_a_finished_wav_is_no_sound(tail, tmp_path, voices):
    path = save(tmp_path / "z.wav", BLEND @ voices / 20)
    path.write_bytes(path.read_bytes() + tail)
    files = opened(path)
    assert files.load().shape == voices.shape and not files.notes


def test_mono_sound_in_stereo_gets_a_warning(cli, tmp_path, voices):
    z = voices.sum(0) / 20 + 3e-4 * torch.randn_like(voices)
    assert "nearly identical" in cli(
        "separate", save(tmp_path / "z.wav", z), "--out", tmp_path / "o"
    )
