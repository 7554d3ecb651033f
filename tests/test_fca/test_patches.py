"""The paper's contrasts on stacks of patch matrices."""

import numpy as np
import pytest
import scipy.fft
import torch
from helpers import BLEND, as_saved, error, mixed
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from torchfca import factorize, separate
from torchfca.contrasts import Contrast
from torchfca.embeddings import Embedding, Patches
from torchfca.errors import InputError
from torchfca.functional import free_kurtosis

ORTHOGONAL = ["kurtosis", "cumulant", "entropy", "log-det", "spectral", "tiles", "ica-kurtosis"]


class Squares(Embedding):
    """A user's embedding: squares of 8×8 differences."""

    input_dims = 2

    def forward(self, x):
        return x.diff().unfold(-2, 8, 8).unfold(-2, 8, 8).flatten(-4, -3)


def test_a_column_is_the_cosine_transform_of_a_patch(device):
    image = torch.randn(20, 15, dtype=torch.float64, device=device)
    matrices = Patches(input_dims=2)(image)
    assert matrices.shape == (3 * 2, 8, 36) and matrices.device == image.device
    patch = image[6 + 2 :, 6 + 5 :][:3, :3].cpu().numpy()  # block (1, 1), position (2, 5)
    expected = scipy.fft.dctn(patch, norm="ortho").ravel()[1:]
    np.testing.assert_allclose(matrices[3, :, 2 * 6 + 5].cpu(), expected, atol=1e-12)

    signal = torch.randn(1, 300, dtype=torch.float64)
    expected = scipy.fft.dct(signal[0, 96 + 7 :][:9].numpy(), norm="ortho")[1:]
    np.testing.assert_allclose(Patches()(signal)[0, 1, :, 7], expected, atol=1e-12)


@given(st.integers(6, 30), st.integers(6, 30), st.integers(1, 2), st.sampled_from([1, 2, 3]))
def test_it_is_linear_and_ignores_offsets_at_any_size(height, width, downsample, input_dims):
    a, b = torch.randn(2, 2, 3, height, 3 * width, dtype=torch.complex128)
    embed = Patches(downsample=downsample, input_dims=input_dims)
    torch.testing.assert_close(embed(2 * a - b + 5), 2 * embed(a) - embed(b))
    assert embed(a).ndim == a.ndim - input_dims + 3


def test_it_keeps_its_precision_under_autocast():
    x = torch.randn(2, 20, 20)
    with torch.autocast("cpu"):
        matrices = Patches()(x)
    assert torch.equal(matrices, Patches()(x))
    assert Patches()(x.half()).dtype == torch.float16


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Patches(1), "size must be"),
        (lambda: Patches(input_dims=4), "input_dims must be"),
        (lambda: Patches()(torch.randn(4, 2, 100)), "input_dims=1"),
        (lambda: factorize(torch.rand(2, 9, 9), embedding=lambda x: x[:, None, None]), "one stack"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize("solver", ["orthogonal", "deflation"])
@pytest.mark.parametrize("contrast", ORTHOGONAL)
def test_every_contrast_unmixes_photos(contrast, solver, photos):
    mixing, z = mixed(photos[:3])
    assert error(mixing, factorize(z, contrast, embedding="patches", solver=solver)) < 0.1


@pytest.mark.parametrize("contrast", ["entropy", "log-det", "tiles"])
@pytest.mark.parametrize("embedding", ["patches", Squares()])
def test_unconstrained_contrasts_are_accurate_where_whole_images_fail(
    contrast, embedding, photos, device
):
    mixing, z = mixed(photos[:2])
    result = factorize(
        as_saved(z).to(device), contrast, embedding=embedding, solver="unconstrained"
    )
    assert error(mixing, result) < 0.005 and result.sources.device.type == device.type


@pytest.mark.parametrize("contrast", ["entropy", "log-det"])
def test_signals_with_silence(contrast, voices):
    mixing, z = mixed(voices)
    z = torch.nn.functional.pad(z, (9000, 9000))
    result = factorize(z, contrast, embedding="patches", solver="unconstrained")
    assert error(mixing, result) < 0.003


def test_colour_images_and_batches(photos):
    colour = torch.stack([photos[:2, k * 90 :][:, :100] for k in range(3)], 1)
    mixing, z = mixed(colour)
    options = {"embedding": Patches(input_dims=3), "solver": "unconstrained"}
    alone = factorize(z, "log-det", **options)
    assert error(mixing, alone) < 0.005 and alone.sources.shape == z.shape
    batch = factorize(torch.stack([z.flip(-1).square(), z]), "log-det", **options)
    torch.testing.assert_close(batch.mixing[1], alone.mixing, atol=1e-4, rtol=1e-4)


def framed(photos, width):
    """Two dark photos of low contrast, in one white margin whose edge outweighs their detail."""
    return torch.nn.functional.pad(photos[:2, 40:200, 60:260], [width] * 4, value=30.0)


@pytest.mark.parametrize("width", [3, 60, 400])
@pytest.mark.parametrize("embedding", ["patches", Patches(downsample=2)])
def test_a_shared_margin_is_left_out(embedding, width, photos, device):
    mixing, z = mixed(framed(photos, width))
    result = factorize(z.to(device), "entropy", embedding=embedding, solver="unconstrained")
    assert error(mixing, result) < 0.02


def test_each_problem_of_a_colour_batch_has_its_own_margin(photos):
    mixing, z = mixed(torch.stack([framed(photos.roll(40 * k, -1), 30) for k in range(3)], 1))
    other = z[..., 30:-30, 30:-30].repeat(1, 1, 2, 2)[..., :220, :260]
    options = {"embedding": Patches(input_dims=3), "solver": "unconstrained"}
    batch = factorize(torch.stack([z, other]), "log-det", **options)
    for found, problem in zip(batch.mixing, (z, other), strict=True):
        assert error(mixing, found) < 0.02
        alone = factorize(problem, "log-det", **options)
        torch.testing.assert_close(found, alone.mixing, atol=1e-4, rtol=1e-4)


def test_blocks_that_all_reach_the_margin_are_still_fitted(photos):
    z = mixed(framed(photos, 20))[1]
    assert factorize(z, embedding=Patches(block=190)).sources.isfinite().all()


def test_the_kurtosis_is_averaged_before_its_size_is_taken():
    """Against a search over all rotations, on stacks whose matrices have κ of either sign."""
    stacks = torch.randn(2, 50, 4, 6, dtype=torch.float64) * torch.rand(2, 50, 1, 1)
    z = torch.tensordot(BLEND, stacks, 1).flatten(1, 2)
    result = factorize(z, embedding=lambda x: x.unflatten(-2, (50, 4)))
    sources = result.sources.unflatten(1, (50, 4))
    sources = sources - sources.mean((2, 3), keepdim=True)

    def total(angle):
        rotation = torch.tensor([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        return free_kurtosis(torch.tensordot(rotation, sources, 1)).mean(1).abs().sum()

    assert total(0.0) >= max(map(total, np.linspace(0.01, 1.56, 156)))


def test_a_users_contrast_is_averaged_over_the_stack(photos):
    class RootEnergy(Contrast):
        def __call__(self, x):
            return (x.square().mean((-2, -1)) + 1e-3).sqrt()

    mixing, z = mixed(photos[:2])
    assert error(mixing, factorize(z, RootEnergy(), embedding="patches")) < 0.03


def test_a_large_image_is_sampled_and_a_small_source_is_found(photos):
    class LargestTensor(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            result = operation(*arguments, **(options or {}))
            if isinstance(result, torch.Tensor) and not operation.is_view:
                self.entries = max(self.entries, result.numel())
            return result

    sources = torch.stack([photos[0].repeat(7, 5), torch.zeros(2016, 1920)]).float()
    sources[1, 900:960, 700:760] = photos[1, 100:160, 200:260]
    mixing, z = mixed(sources)
    z = z.float()
    with LargestTensor() as largest:
        result = factorize(z, "log-det", embedding="patches", solver="unconstrained")
    assert largest.entries <= z.numel()  # all the patches would be 8 times that
    assert error(mixing, result) < 0.02


def test_downsampling_removes_the_bias_of_jpeg(photos):
    z = as_saved(torch.tensordot(BLEND, photos[2:, 3:, 5:], 1), quality=85)
    mixing = BLEND * photos[2:].std((1, 2))
    fine, coarse = (
        error(
            mixing, factorize(z, "entropy", embedding=Patches(downsample=k), solver="unconstrained")
        )
        for k in (1, 3)
    )
    assert coarse < 0.02 < fine


@pytest.mark.parametrize("kind", ["photos", "voices"])
def test_separate_takes_the_embedding(kind, request):
    mixing, z = mixed(request.getfixturevalue(kind)[:2])
    assert error(mixing, separate(z, embedding="patches")) < 0.01
