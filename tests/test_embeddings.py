import numpy as np
import pytest
import scipy
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfca.embeddings import STFT, BlockDCT, Differences, Rectangular, Symmetric
from torchfca.errors import InputError


@pytest.mark.parametrize(
    "embedding",
    [STFT(), BlockDCT(2), Differences(), Differences(crossed=True), Rectangular(), Symmetric(40)],
    ids=repr,
)
@given(st.floats(-5, 5))
def test_mixing_commutes_with_embedding(embedding, weight):
    x = torch.randn(2, 16, 24, dtype=torch.float64)
    first, second = embedding(x)
    torch.testing.assert_close(embedding((x[0] + weight * x[1])[None])[0], first + weight * second)


def test_stft_is_the_papers():
    x = torch.randn(3000, dtype=torch.float64)
    window = scipy.signal.get_window("hamming", 250)
    spectrum = np.fft.rfft(x[128:378].numpy() * window, 256) / np.linalg.norm(window)
    matrix = STFT()(x)
    assert matrix.shape == (129, 22)
    np.testing.assert_allclose(matrix[:, 1].abs(), abs(spectrum), atol=1e-9)


def test_block_dct_matches_scipy():
    x = torch.randn(32, 32, dtype=torch.float64)
    expected = scipy.fft.dctn(x[8:16, 16:24].numpy(), norm="ortho").ravel()[1:]
    np.testing.assert_allclose(BlockDCT()(x)[1, 2::4], expected, atol=1e-12)


@given(st.integers(2, 12))
def test_scattering_loses_nothing(size):
    x = torch.randn(1, size, size, dtype=torch.float64)
    x = x + x.mT
    entries = x[0][tuple(torch.triu_indices(size, size))]
    square, wide = Symmetric(triangle=True)(x)[0], Rectangular((20, 30), triangle=True)(x)[0]
    assert torch.equal(square, square.T)
    for matrix in (square.triu(), wide):
        torch.testing.assert_close(matrix[matrix != 0], entries - entries.mean())


def test_the_seed_alone_sets_the_places():
    x = torch.randn(2, 50)
    zeros = [Rectangular((9, 9), seed=seed)(x) == 0 for seed in (1, 1, 2)]
    assert torch.equal(zeros[0][0], zeros[1][1]) and not torch.equal(zeros[0], zeros[2])
    with pytest.raises(InputError, match="larger"):
        Rectangular((7, 7))(x)
