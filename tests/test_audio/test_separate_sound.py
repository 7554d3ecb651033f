import pickle
import warnings

import pytest
import scipy
import torch
from helpers import BLEND, Operations
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfca import separate, separate_sound
from torchfca._audio import stream
from torchfca._audio.permutation_alignment import align_permutations, reordered
from torchfca._audio.whitening import WhitenedBins
from torchfca._io import demo_data as samples
from torchfca.errors import (
    FCAWarning,
    IdentifiabilityWarning,
    InputError,
    ModelMismatchWarning,
    RankWarning,
)

RATE = 8000


def room(count, microphones, seconds=8, seed=0):
    """(sources, microphones, T): each voice through a delay and 40 ms of random echoes."""
    generator = torch.Generator().manual_seed(seed)
    return samples.room(samples.voices(count, seconds * RATE, generator), microphones, generator)


def misfits(estimates, truths):
    return torch.cdist(truths, estimates.cpu().double()) / truths.norm(dim=1, keepdim=True)


@pytest.mark.parametrize(("count", "microphones"), [(2, 2), (3, 3), (2, 4)])
def test_sources_are_as_the_first_microphone_hears_them(count, microphones, device):
    images = room(count, microphones)
    z = images.sum(0).float().to(device)
    result = separate_sound(z, RATE, count)
    assert result.model == "room" and result.window >= 2048
    assert (result.sources.dtype, result.sources.device) == (z.dtype, z.device)
    assert misfits(result.sources, images[:, 0]).amin(1).max() < 0.2
    assert misfits(result.sources.sum(0, True), images[:, 0].sum(0, True)) < 0.05


def test_apply_and_rebuild_on_new_sound():
    images = room(2, 2, seconds=10)
    z, later = images.sum(0).split([8 * RATE, 2 * RATE], 1)
    result = pickle.loads(pickle.dumps(separate_sound(z, RATE)))
    torch.testing.assert_close(result.apply(z), result.sources)
    unwanted = int(misfits(result.sources, images[1:, 0, : 8 * RATE]).argmin())
    kept = images[0, :, 8 * RATE :]
    assert (result.rebuild(later, without=[unwanted]) - kept).norm() < 0.3 * kept.norm()
    with pytest.raises(InputError, match="same channels"):
        result.apply(later[:1])


def test_a_mix_with_no_delays_gets_the_answer_of_separate(voices):
    z = BLEND @ voices
    result, plain = separate_sound(z, RATE), separate(z)
    assert result.model == "instantaneous"
    assert misfits(result.sources, plain.sources * plain.mixing[0, :, None]).amin(1).max() < 1e-6


@pytest.mark.parametrize(
    "make",
    [
        lambda: room(2, 2)[..., : RATE // 2 + 9].sum(0),
        lambda: samples.room(torch.randn(2, 4 * RATE).double(), 2, torch.Generator()).sum(0),
    ],
    ids=["short", "noise"],
)
def test_it_warns_when_little_was_separated(make):
    with pytest.warns(IdentifiabilityWarning, match="little may have been separated"):
        assert separate_sound(make(), RATE, 2).sources.isfinite().all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda z: torch.nn.functional.pad(z, (RATE, 3 * RATE)),
        lambda z: z.clamp(-1, 1),
        lambda z: z[[0, 0]],
        lambda z: torch.from_numpy(scipy.signal.resample(z.numpy(), 2 * z.shape[1], axis=1)),
    ],
    ids=["silence", "clipping", "identical", "empty band"],
)
def test_damaged_sound_still_adds_up(spoil):
    z = spoil(room(2, 2, seconds=4).sum(0))
    with warnings.catch_warnings(action="ignore", category=FCAWarning):
        torch.testing.assert_close(separate_sound(z, RATE).sources.sum(0), z[0], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("shape", "rate", "count", "message"),
    [
        ((2, RATE), RATE, 9, "from 1 to 8"),
        ((RATE, 2), RATE, None, "transpose"),
        ((33, RATE), RATE, None, "at most 32"),
        ((2, RATE), 16, None, "hertz"),
        ((2, 100), RATE, None, "half a second"),
    ],
)
def test_bad_input(shape, rate, count, message):
    with pytest.raises(InputError, match=message):
        separate_sound(torch.randn(shape), rate, count)


def least_gain(estimates, images):
    """In dB, over the first microphone's own signal."""
    before = misfits(images.sum(0)[:1], images[:, 0])[:, 0]
    return 20 * (before / misfits(estimates, images[:, 0]).amin(1)).log10().min()


def panned(count):
    angles = (torch.arange(count, dtype=torch.float64) + 0.5) * torch.pi / 2 / count
    voices = samples.voices(count, 6 * RATE, torch.Generator().manual_seed(0))
    return torch.stack([angles.cos(), angles.sin()]).T[:, :, None] * voices[:, None]


SCENES = {"room": lambda: room(2, 2), "crowded": lambda: room(3, 2), "panned": lambda: panned(3)}


@pytest.mark.parametrize(("scene", "model"), [("crowded", "room"), ("panned", "instantaneous")])
def test_more_sources_than_channels(scene, model, device):
    images = SCENES[scene]()
    z = images.sum(0).to(device)
    result = separate_sound(z, RATE, 3)
    assert (result.model, result.unmixing, result.sources.dtype) == (model, None, z.dtype)
    nearest = misfits(result.sources, images[:, 0]).argmin(1)
    assert least_gain(result.sources, images) > 6 and len(set(nearest.tolist())) == 3
    torch.testing.assert_close(result.sources.sum(0), z[0])
    torch.testing.assert_close(result.rebuild(z), z)
    rest = result.rebuild(z, without=[nearest[0].item()]).cpu()
    torch.testing.assert_close(rest[0], (z[0] - result.sources[nearest[0]]).cpu())
    assert (rest - images[1:].sum(0)).square().sum() < images[0].square().sum() / 2


def test_the_panning_is_found():
    images = panned(4)
    found = separate_sound(images.sum(0), RATE, 4).mixing[0]
    degrees = (found[1] / found[0]).atan().rad2deg().sort().values
    assert degrees.tolist() == pytest.approx([11.25, 33.75, 56.25, 78.75], abs=0.5)


@pytest.mark.parametrize("scene", SCENES)
def test_it_is_deterministic_and_blocks_join_without_a_seam(scene, monkeypatch):
    images = SCENES[scene]()
    z = images.sum(0).float()
    result = separate_sound(z, RATE, len(images))
    with Operations() as seen:
        assert torch.equal(separate_sound(z, RATE, len(images)).sources, result.sources)
    assert not seen.names & {"cumsum", "median", "kthvalue"}  # not deterministic on CUDA
    long = z.repeat(1, 5)
    whole = result.apply(long)
    monkeypatch.setattr(stream, "_BLOCK_SAMPLES", 1)
    torch.testing.assert_close(result.apply(long), whole, atol=1e-3, rtol=0)


def test_longer_echoes_get_a_longer_window(generator):
    voices = samples.voices(2, 20 * RATE, generator)
    short, long = (
        separate_sound(samples.room(voices, 2, generator, echo).sum(0), RATE).window
        for echo in (16, 4000)
    )
    assert short < long


@pytest.mark.parametrize("level", [0, 0.003])
@pytest.mark.parametrize("place", [0, 2])
def test_a_dead_microphone_is_left_out(place, level):
    images = room(2, 2)
    channels = list(images.sum(0))
    torch.manual_seed(1)  # with the seed of the voices, the hiss would be their breath
    channels.insert(place, level * torch.randn_like(channels[0]))
    with pytest.warns(RankWarning, match=f"left out channel {place}"):
        result = separate_sound(torch.stack(channels), RATE)
    assert misfits(result.sources, images[:, 0]).amin(1).max() < 0.2


@pytest.mark.parametrize("gains", [(0, 0), (1, 0), (1, -0.5)])
def test_one_signal_comes_back_whole_with_a_warning(gains, voices):
    z = torch.tensor(gains)[:, None] * voices[0]
    with pytest.warns(FCAWarning) as caught:
        result = separate_sound(z, RATE, 2)
    assert "nothing was separated" in str(caught[-1].message)
    torch.testing.assert_close(result.sources, torch.stack([z[0], 0 * z[0]]))
    torch.testing.assert_close(result.rebuild(z), z)


@pytest.mark.parametrize("lag", [1500, -2 * RATE])
def test_separate_recorders_are_lined_up(lag):
    images = room(2, 2, seconds=12)
    z = images.sum(0)
    z = torch.stack([z[0], torch.nn.functional.pad(z[1], (lag, -lag))])
    result = separate_sound(z, RATE)
    assert abs(result.offsets[1] - lag) < 8
    both = slice(3 * RATE, 11 * RATE)
    assert misfits(result.sources[:, both], images[:, 0, both]).amin(1).max() < 0.2
    torch.testing.assert_close(result.sources.sum(0), z[0])
    torch.testing.assert_close(result.rebuild(z), z)


def test_sources_that_move():
    z = torch.cat([room(2, 2, seconds=5, seed=seed).sum(0) for seed in (0, 1)], 1)
    with pytest.warns(ModelMismatchWarning, match="seem to move"):
        separate_sound(z, RATE)


def test_a_long_pause_and_a_constant_offset_do_no_harm():
    images = torch.nn.functional.pad(room(2, 2), (5 * RATE, 0))
    z = images.sum(0) + 0.01 * torch.randn(2, 13 * RATE) + torch.tensor([[0.5], [-0.2]])
    sources = separate_sound(z, RATE).sources
    assert sources.mean(1).abs().max() < 0.6
    assert misfits(sources - sources.mean(1, True), images[:, 0]).amin(1).max() < 0.2


def test_a_high_rate_with_an_empty_band():
    rate = 96_000
    images = room(2, 2)
    images = torch.from_numpy(scipy.signal.resample(images.numpy(), 8 * rate, axis=2))
    result = separate_sound(images.sum(0).float(), rate)
    assert misfits(result.sources, images[:, 0]).amin(1).max() < 0.25


def test_a_source_that_the_first_channel_lacks_is_not_lost_silently(voices):
    with pytest.warns(RankWarning, match="source 1 hardly reaches"):
        separate_sound(torch.stack([voices[0], voices[0] + voices[1]]), RATE)


def test_the_model_can_be_forced():
    with pytest.warns(ModelMismatchWarning, match="no delays"):
        assert separate_sound(room(2, 2).sum(0), RATE, model="instantaneous").window is None


@settings(max_examples=10)
@given(st.integers(2, 5), st.integers(0, 99))
def test_pairing_undoes_any_shuffle(count, seed):
    generator = torch.Generator().manual_seed(seed)
    activity = torch.randn(count, 80, generator=generator)
    shares = (activity + 0.5 * torch.randn(129, count, 80, generator=generator)).softmax(1)
    shuffle = torch.rand(129, count, generator=generator).argsort()
    frame_weights = torch.full((1, 1, 80), 1 / 80)
    order = align_permutations(reordered(shares, shuffle), frame_weights, RATE)
    restored = shuffle.gather(1, order)
    assert (restored == restored[0]).all()


@given(st.integers(1, 4))
def test_packed_products_give_the_plain_sums(channels):
    bins = WhitenedBins.from_spectra(torch.randn(3, channels, 40, dtype=torch.complex64), channels)
    x, weights = bins.white.to(torch.complex128), torch.rand(3, 2, 40)
    expected = torch.einsum("fst,fit,fjt->fsij", weights.to(x.dtype), x, x.conj()) / 40
    torch.testing.assert_close(bins.covariances(weights), expected, atol=1e-5, rtol=0)
    forms = torch.einsum("fit,fsij,fjt->fst", x.conj(), expected, x).real
    torch.testing.assert_close(bins.quadratic(expected), forms.float(), atol=1e-4, rtol=0)
