"""`separate` on batches, in strong noise, and on photon counts."""

import warnings

import numpy as np
import pytest
import scipy
import torch
from helpers import BLEND, as_saved, error, mixed

from torchfca import separate
from torchfca._separation.diagnostics.trial import Trial
from torchfca.errors import FCAWarning, IdentifiabilityWarning, InputError, ModelMismatchWarning
from torchfca.nn import InstanceFCA

PAIRS = [(0, 1), (2, 3), (1, 2), (3, 0)]


def blends(photos, noise=2.0):
    return torch.stack([as_saved(torch.tensordot(BLEND, photos[[*k]], 1), noise) for k in PAIRS])


def quietly(z, **options):
    with warnings.catch_warnings(action="ignore", category=FCAWarning):
        return separate(z, **options)


def assert_as_alone(result, index, alone):
    torch.testing.assert_close(result.mixing[index], alone.mixing, atol=1e-4, rtol=1e-3)
    torch.testing.assert_close(result.sources[index], alone.sources, atol=2e-3, rtol=0)
    assert float(result.error_estimate[index]) == pytest.approx(alone.error_estimate, rel=0.02)


@pytest.mark.parametrize("kind", ["grey", "small", "colour", "voices"])
def test_each_problem_gets_the_answer_that_it_gets_alone(kind, photos, voices, device):
    z = blends(photos)
    if kind == "voices":
        z = torch.stack([mixed(voices, seed=seed)[1] for seed in range(4)])
    elif kind != "grey":
        z = z[..., ::4, ::4] if kind == "small" else z.unflatten(2, (3, -1)).contiguous()
    z = z.to(device)
    result = quietly(z, batched=True)
    assert result.error_estimate.shape == result.converged.shape == (4,)
    assert result.source_errors.shape == (4, 2) and result.sources.device == z.device
    for index, problem in enumerate(z):
        assert_as_alone(result, index, quietly(problem))
    torch.testing.assert_close(result.apply(z), result.sources)
    torch.testing.assert_close(result.rebuild(), z, atol=1e-2, rtol=0)


def test_good_problems_are_spared_the_costly_diagnostics(photos, monkeypatch):
    monkeypatch.setattr(Trial, "solve", None)
    result = separate(blends(photos), batched=True)
    assert result.method == "tiles" and max(error(BLEND, each) for each in result.mixing) < 0.02


def test_bad_problems_harm_no_other_and_one_warning_names_them(photos):
    good = blends(photos)[0]
    shifted = torch.stack([good[0], good[1].roll(3, 1)])
    holed = good.where(good != good[0, 0, 0], torch.nan)
    z = torch.stack([good, holed, torch.randn_like(good), 0 * good, shifted, good])
    with pytest.warns(FCAWarning) as caught:
        result = separate(z, batched=True)
    (lines,) = [str(each.message).splitlines() for each in caught]
    assert lines[0].startswith("4 of the 6 problems") and caught[0].filename == __file__
    assert "problems 1, 3;" in lines[1] and "NaN" in lines[1]
    assert lines[2].startswith("problem 2:") and "problem 4: one source holds a copy" in lines[3]
    assert (result.error_estimate > 0.05).tolist() == [False, True, True, True, True, False]
    assert not result.unmixing[[1, 3]].any() and not result.converged[[1, 3]].any()
    for index in (0, 5):
        assert_as_alone(result, index, separate(good))


def test_options_apply_to_each_problem(photos):
    z = blends(photos)[:2, :, :160, :160]
    moved = torch.stack([z[:, 0], z[:, 1].roll(3, -1)], 1)
    mask = torch.ones(2, 160, 160, dtype=torch.bool)
    mask[0, :40] = False
    cases = [
        (moved, {"align": True}, lambda _: {"align": True}),
        (z, {"mask": mask}, lambda k: {"mask": mask[k]}),
        (z, {"mask": mask[0]}, lambda _: {"mask": mask[0]}),
        (z[:, [0, 1, 1]] * 1, {"n_components": 2}, lambda _: {"n_components": 2}),
        (255 * (z / 255).sqrt(), {"curves": True}, lambda _: {"curves": True}),
    ]
    for batch, options, own in cases:
        result = quietly(batch, batched=True, **options)
        for index, problem in enumerate(batch):
            assert_as_alone(result, index, quietly(problem, **own(index)))
        torch.testing.assert_close(result.apply(batch), result.sources, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (torch.randn(2, 100), "a batch must have shape"),
        (torch.randn(0, 2, 100), "empty|a batch must have shape"),
        (torch.zeros(3, 2, 100), "no problem of the batch"),
    ],
)
def test_bad_batches(z, message):
    with pytest.raises(InputError, match=message):
        separate(z, batched=True)


def test_strong_noise(photos):
    z = blends(photos, noise=16)
    for found in (quietly(z, batched=True), InstanceFCA(2).unmix(z)):
        errors = torch.tensor([error(BLEND, each) for each in found.mixing])
        assert errors.max() < 0.06 and (errors < 3 * found.error_estimate).all()


def test_faint_photon_counts_are_unmixed_and_any_warning_names_the_noise(photos):
    light = photos[:2] - photos[:2].amin((1, 2), keepdim=True)
    counts = torch.poisson(30 * torch.tensordot(BLEND, light / light.max(), 1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert error(BLEND, separate(counts)) < 0.1
    assert all(str(each.message).startswith("noise outweighs") for each in caught)
    with pytest.warns(IdentifiabilityWarning, match="noise outweighs"):
        z = torch.tensordot(BLEND, photos[:2, :96, :96], 1)
        separate(z + 0.8 * z.std() * torch.randn_like(z))


def test_dark_stains_are_called_dependent_and_neither_clipped_nor_blurred():
    rng = np.random.default_rng(0)
    cell = scipy.ndimage.gaussian_filter(rng.normal(size=(256, 256)), 12) > 0
    spots = scipy.ndimage.gaussian_filter(
        rng.random((3, 256, 256)) < 0.004, (0, 2, 2), output=float
    )
    mixing = np.array([[1, 0.3], [0.25, 1]])
    counts = rng.poisson(6000 * np.tensordot(mixing, (spots[:2] + 0.7 * spots[2]) * cell, 1))
    assert (counts == 0).mean() > 0.4
    with pytest.warns(ModelMismatchWarning, match="dependent") as caught:
        result = separate(counts)
    assert not any(word in str(caught[0].message) for word in ("clipped", "blur"))
    assert result.source_errors.min() >= 0.1 and error(mixing, result) < 0.1
