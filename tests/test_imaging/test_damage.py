"""Clipping and compression: a warning names the true cause, and no option hides it."""

from unittest import mock

import pytest
import torch
from helpers import BLEND, as_saved, error

from torchfca import separate
from torchfca._imaging.optics import Optics
from torchfca._imaging.tone_curves import Curves
from torchfca.errors import FCAWarning, ModelMismatchWarning


@pytest.mark.parametrize("end", ["max", "min"])
def test_clipped_pixels_are_left_out_and_named(end, photos):
    z = as_saved(torch.tensordot(BLEND, photos[:2], 1), noise=0.5)
    limit = float(z.quantile(0.75 if end == "max" else 0.25))
    z = z.clamp(**{end: limit})
    is_clipped = (z == limit).any(0)
    with pytest.warns(ModelMismatchWarning, match="pixels are clipped, so they were left out"):
        result = separate(z)
    assert error(BLEND, result) < 0.02 and not result.mask[is_clipped].any()


@pytest.mark.parametrize("end", ["max", "min"])
@pytest.mark.parametrize("share", [0.1, 0.6, 0.85, 0.95])
def test_any_amount_of_clipping_is_named(share, end, photos):
    z = as_saved(torch.tensordot(BLEND, photos[2:], 1), noise=0.5)
    z = z.clamp(**{end: float(z.quantile(1 - share if end == "max" else share).round())})
    with pytest.warns(FCAWarning, match="pixels are clipped"):
        separate(z)


def test_the_clipped_noise_of_a_white_background_is_no_fault(photos, generator):
    sources = (128 + 30 * photos[:2]).clamp(0, 255)
    sources[0, :, :200] = sources[1, :150] = 255
    z = torch.tensordot(BLEND, sources, 1)
    z = (z + 5 * torch.randn(z.shape, generator=generator)).round().clamp(0, 255)
    assert (z == 255).any(0).float().mean() > 0.15
    assert error(BLEND, separate(z)) < 0.03


@pytest.mark.parametrize("blur", [False, True])
def test_heavy_compression_is_named_and_blur_does_not_silence_it(blur, photos):
    mixing = torch.tensor([[0.5, 0.3, 0.2], [0.3, 0.45, 0.25], [0.25, 0.3, 0.45]]).double()
    z = as_saved(torch.tensordot(mixing, photos[:3], 1), quality=60)
    with pytest.warns(ModelMismatchWarning, match="JPEG compression leaves noise") as caught:
        result = separate(z, blur=blur)
    assert "blur=True" not in str(caught[0].message)
    assert result.error_estimate > error(mixing, result)


def test_a_correction_that_does_harm_is_dropped(photos):
    z = as_saved(torch.tensordot(BLEND, photos[:2], 1), noise=0.5)
    steps = torch.linspace(0, 1, 257, dtype=torch.float64)
    ends = torch.zeros(2).double(), torch.full((2,), 255.0).double()
    wrong = Optics(curves=Curves(*ends, 255 * torch.stack([steps**3, steps**0.4])))
    with mock.patch("torchfca._separation.problem.fit_optics", return_value=wrong) as fit:
        result = separate(z, curves=True)
    assert fit.called and result.curves is None
    assert torch.equal(result.sources, separate(z).sources)
