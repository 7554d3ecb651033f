"""Takes the ghost of the other side out of a scan.

With paper at 1, let ink = 1 − the other side. Light that crosses the sheet is dimmed by that ink,
blurred on its way, and the scanner's tone curve bends both of these. So

    scan = side·(1 − dimming) − shade

where `dimming` and `shade` are each a sum of Gaussian blurs of ink and of ink². Blank paper behind
changes nothing, so the side keeps its tones.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import identity
from .._optics.blur import WIDTHS, Spectra, gaussians, tabulated_frequencies
from .._optics.regression import Regression, tile_weights
from .._optics.sample import TileSample, crops
from .._statistics.pyramid import Level
from .._statistics.sampling import PARTS

_FACTORS, _MOST_TILES = (1, 2, 4), 2500
_STEPS = 8
# Print is mostly black or white, which leaves ink² and the shade open. They are held near 0 by this
# share of their curvature.
_CAUTION = 0.3
_MOST_DIMMING = 0.8


def without_ghost(scan: Tensor, behind: Tensor) -> tuple[Tensor, float]:
    """The clean side (H, W), and the share of its light that solid ink `behind` took from paper."""
    from scipy.fft import next_fast_len  # slow to import

    coefficients, (height, width) = _fitted(scan, behind), scan.shape
    # A4 at 300 dpi has 4·877 rows, for which a transform takes several times as long.
    margins = [(0, next_fast_len(side, real=True) - side) for side in scan.shape]
    ink = np.pad((1 - behind).numpy(), margins, mode="symmetric")
    spectra = Spectra(np.stack([ink, ink * ink]))
    responses = coefficients @ gaussians(tabulated_frequencies(), WIDTHS)
    both = spectra.mixed(responses.permute(2, 0, 1)).images()
    dimming, shade = torch.from_numpy(both)[:, :height, :width]
    return _cleaned(scan, dimming, shade), float(coefficients.sum())


def _cleaned(scan: Tensor, dimming: Tensor, shade: Tensor) -> Tensor:
    return (scan + shade).div_(1 - dimming.clamp(max=_MOST_DIMMING))


def _fitted(scan: Tensor, behind: Tensor) -> Tensor:
    """(dimming and shade, powers of ink, widths), by the regression of `_optics`."""
    level = crops(Level(torch.stack([scan, behind])[:, None], None))
    scanned, ink = level.planes[0], 1 - level.planes[1]
    sample = TileSample(level, _FACTORS, _MOST_TILES)
    coefficients = torch.zeros(2, 2, len(WIDTHS), dtype=torch.float64, device="cpu")
    if not sample.is_enough_for(coefficients.numel()):
        return coefficients
    spectra = Spectra(torch.stack([ink, ink * ink]).numpy())
    blurs = torch.stack([torch.from_numpy(spectra.blurred(w).images()) for w in WIDTHS], 1)
    ink_edges = sample.differences(blurs.flatten(0, 1))  # the first is that of the sharp ink
    is_cautious = torch.ones_like(coefficients)
    is_cautious[0, 0] = 0

    for _ in range(_STEPS):
        dimming, shade = torch.tensordot(coefficients.float(), blurs, 2)
        side = _cleaned(scanned, dimming, shade)
        edges = sample.differences(side)
        # Only the ink's edges are evidence. With the side's own, the fit would merely flatten them.
        gain = 1 / (1 - sample.midpoints(dimming).clamp(max=_MOST_DIMMING))
        regressors = torch.cat([sample.midpoints(side) * ink_edges, ink_edges]) * gain
        weights = tile_weights(torch.stack([edges, ink_edges[0]]))[0]
        regression = Regression.of(edges, regressors, weights)
        caution = _CAUTION * is_cautious.flatten() * regression.curvature.diagonal()
        prior = Regression(
            caution * identity(regression.curvature), caution * coefficients.flatten() / PARTS
        )
        coefficients = coefficients - regression.plus(prior).coefficients().view_as(coefficients)
    return coefficients
