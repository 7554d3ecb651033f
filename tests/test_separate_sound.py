import pickle
import warnings

import pytest
import scipy
import torch
from helpers import BLEND

from torchfca import separate, separate_sound
from torchfca._data import samples
from torchfca.errors import FCAWarning, IdentifiabilityWarning, InputError

RATE = 8000


def room(count, microphones, seconds=8):
    """(sources, microphones, T): each voice through a delay and 40 ms of random echoes."""
    generator = torch.Generator().manual_seed(0)
    voices = samples.voices(count, seconds * RATE, generator)
    responses = 0.1 * samples.gaussian(count, microphones, 320, generator=generator)
    responses *= torch.exp(-torch.arange(320) / 60)
    responses.scatter_(2, torch.randint(8, (count, microphones, 1), generator=generator), 1.0)
    heard = scipy.signal.fftconvolve(responses.numpy(), voices[:, None].numpy(), axes=2)
    return torch.from_numpy(heard[..., : seconds * RATE])


def misfits(estimates, truths):
    return torch.cdist(truths, estimates.cpu().double()) / truths.norm(dim=1, keepdim=True)


@pytest.mark.parametrize(("count", "microphones"), [(2, 2), (3, 3), (2, 4)])
def test_sources_are_as_the_first_microphone_hears_them(count, microphones, device):
    images = room(count, microphones)
    z = images.sum(0).float().to(device)
    result = separate_sound(z, RATE, count)
    assert (result.model, result.window) == ("room", 2048)
    assert (result.sources.dtype, result.sources.device) == (z.dtype, z.device)
    assert misfits(result.sources, images[:, 0]).amin(1).max() < 0.3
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
        lambda: room(1, 2)[0],
        lambda: room(2, 2)[..., : RATE // 2 + 9].sum(0),
        lambda: torch.randn(2, 4 * RATE),
    ],
    ids=["one voice", "short", "noise"],
)
def test_it_warns_when_little_was_separated(make):
    with pytest.warns(IdentifiabilityWarning, match="little may have been separated"):
        assert separate_sound(make(), RATE).sources.isfinite().all()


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
        ((2, RATE), RATE, 3, "cannot exceed"),
        ((RATE, 2), RATE, None, "transpose"),
        ((9, RATE), RATE, None, "at most 8"),
        ((2, RATE), 16, None, "hertz"),
        ((2, 100), RATE, None, "half a second"),
    ],
)
def test_bad_input(shape, rate, count, message):
    with pytest.raises(InputError, match=message):
        separate_sound(torch.randn(shape), rate, count)
