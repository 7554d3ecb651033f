"""Counting sources, choosing the model, stationary noise, and warnings that name their cause."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from test_audio.test_separate_sound import RATE, least_gain, misfits, panned, room
from torchfca import separate, separate_sound
from torchfca._audio import stream
from torchfca._audio.checks import MAX_SOURCES
from torchfca._audio.eigenvalue_gap import most_sources
from torchfca._audio.noise import mean_power, stationary_noise
from torchfca._audio.wiener import solve_at_each_point
from torchfca._io import demo_data as samples
from torchfca.errors import IdentifiabilityWarning, InputError, ModelMismatchWarning


def with_noise(z, decibels_down):
    hiss = torch.randn(z.shape, generator=torch.Generator().manual_seed(9), dtype=z.dtype)
    return z + z.std() * 10 ** (-decibels_down / 20) * hiss


@pytest.mark.parametrize(("count", "microphones"), [(1, 2), (2, 2), (2, 4), (3, 4)])
def test_sources_in_a_room_are_counted(count, microphones, device):
    z = room(count, microphones).sum(0).float().to(device)
    counted, told = (separate_sound(z, RATE, n).sources for n in ("auto", count))
    assert len(counted) == count and torch.equal(counted, told)


@pytest.mark.parametrize(("count", "microphones"), [(1, 3), (1, 6), (2, 6), (3, 8)])
def test_spare_microphones_limit_the_count(count, microphones):
    z = with_noise(room(count, microphones).sum(0), 30)
    assert most_sources(z, microphones, RATE) == count
    assert most_sources(z[: count + 1], count + 1, RATE) == MAX_SOURCES


def test_a_gap_with_no_flat_floor_behind_it_sets_no_limit():
    images = room(3, 5)
    z = images[0] + 0.2 * images[1] + 0.05 * images[2]
    assert most_sources(with_noise(z, 60), 5, RATE) >= 3


@pytest.mark.parametrize("count", [2, 3, 4])
def test_panned_sources_are_counted(count):
    result = separate_sound(panned(count).sum(0), RATE, "auto")
    assert (result.model, len(result.sources)) == ("instantaneous", count)


def test_the_default_keeps_a_row_for_each_channel():
    z = room(2, 4).sum(0)
    result = separate_sound(z, RATE)
    assert result.sources.any(1).tolist() == [True, True, False, False]
    torch.testing.assert_close(result.sources[:2], separate_sound(z, RATE, 2).sources)
    torch.testing.assert_close(result.rebuild(z, without=[2, 3]), z)


def test_a_lone_talker_comes_back_whole():
    z = room(1, 3)[0]
    result = separate_sound(z, RATE)
    torch.testing.assert_close(result.sources[0], z[0])
    assert not result.sources[1:].any() and not result.rebuild(z, without=[0]).any()


@pytest.mark.parametrize("make", [lambda: room(3, 2), lambda: panned(3)])
def test_the_default_tells_of_more_sources_than_rows(make):
    z = make().sum(0)
    counted = len(separate_sound(z, RATE, "auto").sources)
    with pytest.warns(IdentifiabilityWarning, match=f"seem to be {counted} sources"):
        assert len(separate_sound(z, RATE).sources) == 2 < counted


@pytest.mark.parametrize(
    ("make", "message"),
    [(lambda: room(1, 2), "as if there were 1 source"), (lambda: panned(3), "only 3 of the 4")],
)
def test_a_source_too_many_is_named(make, message):
    images = make()
    with pytest.warns(IdentifiabilityWarning, match=message):
        separate_sound(images.sum(0), RATE, len(images) + 1)


def test_panned_sources_are_not_called_a_shifted_copy():
    voices = samples.room(samples.voices(3, 6 * RATE, torch.Generator()), 1, torch.Generator())
    with pytest.warns(ModelMismatchWarning, match="more sources than channels"):
        separate(torch.tensor([[1, 0.7, 0.2], [0.2, 0.7, 1]]).double() @ voices[:, 0])


def test_a_count_that_is_no_number_is_refused():
    with pytest.raises(InputError, match="auto"):
        separate_sound(torch.randn(2, RATE), RATE, "many")


@pytest.mark.parametrize("decibels_down", [5, 15, 25])
def test_the_noise_is_measured(decibels_down):
    z = room(2, 2).sum(0)
    variance = mean_power(stationary_noise(with_noise(z, decibels_down), RATE))
    assert 10 * (z.var() / variance).log10().item() == pytest.approx(decibels_down, abs=1)


def test_noise_is_left_out_of_the_sources(monkeypatch):
    images = room(2, 2)
    z = with_noise(images.sum(0), 15)
    result = separate_sound(z, RATE, 2)
    assert result.model == "room" and least_gain(result.sources, images) > 6
    clean = images.sum(0)[0]
    assert (result.sources.sum(0) - clean).norm() < 0.8 * (z[0] - clean).norm()
    torch.testing.assert_close(result.rebuild(z), z)
    long = z.repeat(1, 3)
    whole = result.apply(long)
    monkeypatch.setattr(stream, "_BLOCK_SAMPLES", 1)
    torch.testing.assert_close(result.apply(long), whole, atol=1e-3, rtol=0)


def test_strong_noise_is_named_and_hides_no_room():
    with pytest.warns(IdentifiabilityWarning, match="stationary noise has"):
        assert separate_sound(with_noise(room(2, 2).sum(0), 3), RATE, 2).model == "room"


def test_a_fan_is_a_source_and_not_noise(generator):
    dry = samples.voices(2, 8 * RATE, generator)
    dry[1] = samples.gaussian(8 * RATE, generator=generator)
    images = samples.room(dry, 2, generator)
    assert misfits(separate_sound(images.sum(0), RATE, 2).sources, images[:, 0]).amin(1).max() < 0.3


@settings(max_examples=10)
@given(st.integers(1, 5), st.integers(0, 99))
def test_the_solver_for_small_systems_agrees_with_lapack(size, seed):
    generator = torch.Generator().manual_seed(seed)
    roots = torch.randn(3, 7, size, size + 2, generator=generator, dtype=torch.complex128)
    matrices, vectors = roots @ roots.mH, roots[..., 0]
    solved = solve_at_each_point(matrices.permute(0, 2, 3, 1), vectors.mT)
    torch.testing.assert_close(solved.mT, torch.linalg.solve(matrices, vectors))
