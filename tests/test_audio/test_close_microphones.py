"""reference="own", clock drift, and large arrays."""

import pickle

import pytest
import torch
from scipy.signal import resample

from test_audio.test_separate_sound import RATE, least_gain, room
from torchfca import separate_sound
from torchfca._audio import stream
from torchfca._audio.drift import find_drifts
from torchfca._audio.stream import Stream
from torchfca._io import demo_data as samples
from torchfca.errors import InputError, ModelMismatchWarning


def podcast(talkers, seconds=16, silent=()):
    """Each talker at their own microphone, and the recording with hiss 50 dB down."""
    generator = torch.Generator().manual_seed(0)
    voices = samples.voices(talkers, seconds * RATE, generator)
    images = samples.conversation(voices, 2 * RATE, generator)
    images[list(silent)] = 0
    hiss = 0.002 * samples.gaussian(*voices.shape, generator=generator)
    return images[range(talkers), range(talkers)], images.sum(0) + hiss


def with_fast_clock(z, ppm, channel=1):
    z, length = z.clone(), z.shape[1]
    stretched = torch.from_numpy(resample(z[channel].numpy(), round(length * (1 + ppm / 1e6))))
    z[channel] = torch.nn.functional.pad(stretched, (0, length - len(stretched)))
    return z


def decibels(tracks, truths):
    """Each track's signal-to-error ratio, with no allowance for order, gain or filtering."""
    return 20 * (truths.norm(dim=1) / (tracks.cpu() - truths).norm(dim=1)).log10()


@pytest.mark.parametrize("gains", [[1, 1], [0.1, 1, 3]])
def test_each_track_holds_its_own_talker_at_its_own_level(gains, device):
    gains = torch.tensor(gains)[:, None]
    own, z = (gains * x for x in podcast(len(gains)))
    result = separate_sound(z.float().to(device), RATE, reference="own")
    assert (result.sources.dtype, result.sources.device.type) == (torch.float32, device.type)
    assert decibels(z, own).max() < 17 and decibels(result.sources, own).min() > 28
    assert result.own_microphones and not any(result.drifts)


def test_the_travel_time_between_distant_talkers_is_no_offset():
    own = podcast(2)[0]
    result = separate_sound(own + 0.15 * own.flip(0).roll(200, 1), RATE, reference="own")
    assert result.offsets == (0, 0) and decibels(result.sources, own).min() > 28


def test_apply_and_rebuild_with_own_microphones():
    own, z = podcast(2)
    result = pickle.loads(pickle.dumps(separate_sound(z, RATE, reference="own")))
    torch.testing.assert_close(result.apply(z), result.sources)
    torch.testing.assert_close(result.rebuild(z), z)
    assert decibels(result.rebuild(z, without=[1])[:1], own[:1]) > 28


@pytest.mark.parametrize("talkers", [2, 3])
def test_a_microphone_whose_owner_never_speaks_gives_a_quiet_track(talkers):
    own, z = podcast(talkers, silent=[0])
    tracks = separate_sound(z, RATE, reference="own").sources
    assert tracks[0].std() < 0.1 * z[0].std() and decibels(tracks[1:], own[1:]).min() > 28


def test_a_dead_microphone_gives_a_silent_track():
    own, z = podcast(3, silent=[1])
    z[1] = 0
    tracks = separate_sound(z, RATE, reference="own").sources
    assert tracks[1].abs().max() < 1e-6 and decibels(tracks[::2], own[::2]).min() > 28


def test_the_default_counts_close_talkers_and_names_the_option():
    with pytest.warns(ModelMismatchWarning, match="set reference to own"):
        assert len(separate_sound(podcast(5, 20)[1], RATE, "auto").sources) == 5


@pytest.mark.parametrize(
    "make",
    [
        lambda: room(2, 2).sum(0),
        lambda: room(1, 1)[0].repeat(2, 1),
        lambda: torch.zeros(2, RATE),
    ],
    ids=["array", "copies", "silence"],
)
def test_own_tracks_of_other_recordings_get_a_warning(make):
    with pytest.warns(ModelMismatchWarning, match="not clearly louder"):
        assert separate_sound(make(), RATE, reference="own").sources.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "nearest"}, "first"),
        ({"reference": "own", "n_sources": 3}, "makes 2 sources"),
        ({"reference": "own", "model": "instantaneous"}, "needs the room model"),
    ],
)
def test_options_that_clash_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        separate_sound(podcast(2, 4)[1], RATE, **options)


@pytest.mark.parametrize(("ppm", "late"), [(25, 0), (-100, 0), (100, 3000)])
def test_clock_drift_is_measured_and_corrected(ppm, late, monkeypatch):
    own, z = podcast(2, 20)
    z = with_fast_clock(z, ppm)
    z[1] = z[1].roll(late)
    result = separate_sound(z, RATE, reference="own")
    assert result.drifts == pytest.approx((0, ppm / 1e6), abs=5e-7)
    assert result.offsets[1] == pytest.approx(late, abs=20)
    inside = slice(RATE, -RATE)
    assert decibels(result.sources[:1, inside], own[:1, inside]) > 25
    assert decibels(result.rebuild(z)[:, inside], z[:, inside]).min() > 35
    monkeypatch.setattr(stream, "_BLOCK_SAMPLES", 1)
    torch.testing.assert_close(result.apply(z), result.sources, atol=1e-3, rtol=0)


def test_the_drift_of_a_long_recording_is_exact_to_a_fraction_of_a_sample():
    z = podcast(2, 50)[1].repeat(1, 10)
    drift = find_drifts(Stream.from_tensor(with_fast_clock(z, 40)), [0, 0], RATE)[1]
    assert abs(drift - 40e-6) * z.shape[1] < 0.1


def test_talkers_who_follow_each_other_are_no_drift():
    images = room(2, 2, seconds=20)
    z = torch.cat([images[0, :, : 10 * RATE], images[1, :, 10 * RATE :]], 1)
    assert find_drifts(Stream.from_tensor(z), [0, 0], RATE) == [0, 0]


def test_an_array_of_twelve_microphones():
    images = room(2, 12, seconds=5)
    sources = separate_sound(images.sum(0), RATE, "auto").sources
    assert len(sources) == 2 and least_gain(sources, images) > 12
