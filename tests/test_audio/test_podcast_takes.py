"""Close microphones as they really arrive: no track gets worse, and no offset is invented."""

import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import fftconvolve
from torch.nn.functional import pad

from test_audio.test_close_microphones import decibels, podcast, with_fast_clock
from test_audio.test_separate_sound import RATE, room
from torchfca import separate_sound
from torchfca._audio import segments
from torchfca._audio.analysis import RecordingAnalysis
from torchfca._audio.bleed import BleedFilter
from torchfca._audio.model_selection import fit_sound
from torchfca._audio.stream import Stream
from torchfca._audio.synchronisation import find_timing
from torchfca._io import demo_data as samples
from torchfca.errors import IdentifiabilityWarning, InputError, ModelMismatchWarning


def cleaned(z):
    return separate_sound(z, RATE, reference="own")


def gains(result, z, own):
    return decibels(result.sources, own) - decibels(z, own)


def started_late(z, seconds):
    """The last recorder misses the first seconds, and stops as much sooner."""
    return torch.cat([z[:-1], pad(z[-1:], (-seconds * RATE, seconds * RATE))])


def hiss(*shape):
    return 0.002 * samples.gaussian(*shape, generator=torch.Generator().manual_seed(5))


def test_the_estimated_gains_are_near_the_true_ones():
    own, z = podcast(3, 30)
    result = cleaned(z)
    bleed_left = z.new_tensor([(result.sources - own)[k, own[k] == 0].norm() for k in range(3)])
    true = 20 * ((z - own).norm(dim=1) / bleed_left).log10()
    assert result.estimated_gains == pytest.approx(true.tolist(), abs=3)


@pytest.mark.parametrize("seconds", [0.2, 1, 2])
def test_a_guest_who_hardly_speaks_harms_no_track(seconds, generator):
    voices = samples.voices(2, 20 * RATE, generator)
    voices[1, round((2 + seconds) * RATE) :] = 0
    images = samples.conversation(voices, 2 * RATE, generator)
    own, z = images[[0, 1], [0, 1]], images.sum(0) + hiss(2, 20 * RATE)
    host, guest = gains(cleaned(z), z, own)
    assert host > -0.1 and guest > 15


def test_a_track_that_cannot_gain_is_returned_as_it_was():
    own, z = podcast(2)
    z[0] = own[0] + hiss(16 * RATE)
    result = cleaned(z)
    assert torch.equal(result.sources[0], z[0]) and result.estimated_gains[0] == 0
    assert decibels(result.sources, own)[1] > 28


@pytest.mark.parametrize(("gain", "delay"), [(1, 0), (0.6, 3)])
def test_both_channels_of_a_stereo_host_keep_the_host(gain, delay):
    own, z = (torch.cat([gain * x[:1].roll(delay, 1), x]) for x in podcast(2))
    assert gains(cleaned(z), z, own).min() > 15


def test_a_constant_offset_passes_through():
    z, offsets = podcast(2)[1], torch.tensor([[20.0], [-7.0]])
    shifted = cleaned(z + offsets).sources - offsets
    torch.testing.assert_close(shifted, cleaned(z).sources, atol=1e-4, rtol=0)


def test_a_muted_stretch_stays_silent_and_harms_no_other_track():
    own, z = podcast(2)
    muted = slice(4 * RATE + 1777, 6 * RATE - 99)
    z[1, muted] = 0
    result = cleaned(z)
    assert not result.sources[1, muted].any() and not result.rebuild(z, without=[0])[1, muted].any()
    assert decibels(result.sources[:1, muted], own[:1, muted]) > 35


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(0.05, 0.6))
def test_no_filter_makes_a_track_much_louder(seed, leak):
    generator = torch.Generator().manual_seed(seed)
    z = samples.voices(2, 4 * RATE, generator) * torch.tensor([[1.0], [0.01]])
    phases = 6 * torch.rand(257, 2, 2, generator=generator, dtype=torch.float64)
    mixing = torch.eye(2) + (1 - torch.eye(2)) * leak * torch.exp(1j * phases)
    tracks = BleedFilter(mixing, mixing.inverse(), RATE).read(Stream.from_tensor(z), 0, 4 * RATE)
    assert (tracks.norm(dim=1) < 1.1 * z.norm(dim=1)).all()


def test_dropped_samples_get_a_warning_with_the_time():
    own, z = podcast(2, 40)
    for x in (own, z):
        x[1, 30 * RATE :] = x[1, 30 * RATE :].roll(-168)
    with pytest.warns(ModelMismatchWarning, match="bleed remains") as caught:
        result = cleaned(z)
    starts = re.findall(r"from 0:(\d+)", str(caught[0].message))
    assert len(starts) == 2 and all(abs(int(start) - 30) <= 2 for start in starts)
    assert decibels(result.sources[:, : 29 * RATE], own[:, : 29 * RATE]).min() > 23
    late = slice(31 * RATE, None)
    assert (decibels(result.sources[:, late], own[:, late]) > decibels(z, own) - 1).all()


def test_a_late_start_is_found_after_a_long_room_tone():
    own, z = (pad(x, (45 * RATE, 0)) for x in podcast(2, 24))
    result = cleaned(started_late(z + hiss(*z.shape), 25))
    assert result.offsets[1] == pytest.approx(-25 * RATE, abs=10)
    own[1] = own[1].roll(-result.offsets[1] - 25 * RATE)  # The offset includes a travel time.
    assert decibels(result.sources, own).min() > 28


@pytest.mark.parametrize("turn", [1, 10])
def test_remote_tracks_get_no_offset_and_are_not_changed(turn, generator):
    voices = samples.voices(2, 20 * RATE, generator)
    z = samples.conversation(voices, turn * RATE, generator)[[0, 1], [0, 1]] + hiss(2, 20 * RATE)
    with pytest.warns(IdentifiabilityWarning, match="channel 1 seems to share no sound"):
        result = cleaned(z)
    assert result.offsets == (0, 0) and torch.equal(result.sources, z)


def test_the_others_are_synchronised_if_a_remote_guest_comes_first(generator):
    images = samples.conversation(samples.voices(3, 24 * RATE, generator), 2 * RATE, generator)
    own = images[range(3), range(3)]
    z = torch.cat([own[:1], images[1:, 1:].sum(0)]) + hiss(3, 24 * RATE)
    with pytest.warns(IdentifiabilityWarning, match="channel 0 seems to share no sound"):
        result = cleaned(started_late(z, 1))
    assert result.offsets == pytest.approx((0, 0, -RATE), abs=10)
    own[2] = own[2].roll(-result.offsets[2] - RATE)
    assert decibels(result.sources[:, RATE:], own[:, RATE:]).min() > 28


def test_an_ambiguous_offset_is_reported_and_not_applied():
    take = room(1, 2, seconds=8)[0]
    gap = 0 * take[0, : 2 * RATE]
    z = torch.stack([torch.cat([take[0], gap, take[0]]), pad(take[1], (5 * RATE, 5 * RATE))])
    timing = find_timing(Stream.from_tensor(z + hiss(*z.shape)), RATE, [0, 1])
    assert timing.offsets == [0, 0]
    assert sorted(timing.uncertain[1]) == pytest.approx([-5 * RATE, 5 * RATE], abs=20)
    with pytest.warns(Warning) as caught:
        cleaned(z + hiss(*z.shape))
    assert "5.00 s, but that is uncertain" in str(caught[0].message)


@pytest.mark.parametrize("bleed", [0.2, 0.03, 0.01])
def test_a_repeat_neither_moves_a_track_nor_hides_its_drift(bleed, generator):
    turns = torch.eye(2).repeat_interleave(4 * RATE, 1)
    own = (samples.voices(2, 8 * RATE, generator) * turns).repeat(1, 5).numpy()
    taps = RATE // 2
    echoes = samples.gaussian(2, taps, generator=generator) * torch.linspace(0, -7, taps).exp()
    paths = pad(bleed * echoes / echoes.norm(dim=1, keepdim=True), (RATE // 50, 0))
    z = torch.from_numpy(own + fftconvolve(own[::-1], paths.numpy(), axes=1)[:, : 40 * RATE])
    z = with_fast_clock(z + hiss(*z.shape), 100)
    analysis = RecordingAnalysis(Stream.from_tensor(z), RATE, None)
    assert analysis.offsets == [0, 0] and not analysis.clocks.uncertain
    assert analysis.drifts[1] == pytest.approx(100e-6, abs=2e-6)


def test_recorders_that_never_all_run_are_refused_for_a_room():
    z = room(1, 3, seconds=20)[0]
    z[2] = z[2].roll(-12 * RATE)
    lengths = [20 * RATE, 8 * RATE, 8 * RATE]
    is_running = torch.arange(20 * RATE) < torch.tensor(lengths)[:, None]
    read = Stream.from_tensor(z * is_running).read
    with pytest.raises(InputError, match="never all run"):
        fit_sound(RecordingAnalysis(Stream(read, lengths), RATE, "auto"), "auto", None)


def test_a_long_take_is_fitted_where_every_recorder_runs(monkeypatch):
    monkeypatch.setattr(segments, "_MAX_SEGMENTS", 4)
    own, z = podcast(2, 60)
    z[1, : 40 * RATE] = 0
    both = slice(41 * RATE, None)
    assert decibels(cleaned(z).sources[:, both], own[:, both]).min() > 25
