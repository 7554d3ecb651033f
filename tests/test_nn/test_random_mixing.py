"""`RandomMixing`, against its formula and against Pillow."""

import numpy as np
import pytest
import torch
from helpers import WAITING, Operations
from skimage import data

from torchfca._imaging.degradation import Recorder
from torchfca._imaging.jpeg import Jpeg
from torchfca._io.demo_data import ROTATION
from torchfca.errors import InputError
from torchfca.nn import RandomMixing

each_kind = pytest.mark.parametrize("kind", ["blend", "rotation", "random"])


@each_kind
@pytest.mark.parametrize("shape", [(5, 2, 4000), (5, 3, 40, 50), (5, 2, 3, 30, 30)])
@pytest.mark.parametrize("noise", [0, 3])
def test_the_mixtures_are_the_mixing_times_the_sources_plus_noise(noise, shape, kind, device):
    sources = 0.2 + 0.6 * torch.rand(shape, dtype=torch.float64, device=device)
    mixtures, mixing = RandomMixing(kind, noise=noise)(sources)
    errors = 255 * (mixtures.flatten(2) - mixing @ sources.flatten(2))
    assert float(errors.std()) == pytest.approx(noise, rel=0.03, abs=1e-9)
    is_rounded = torch.allclose(255 * mixtures, (255 * mixtures).round())
    assert is_rounded == (len(shape) > 3 and noise > 0)


def test_the_kinds_of_matrix(generator):
    sources = torch.rand(200, 3, 8).double()
    blend = RandomMixing()(sources)[1]
    own = blend.diagonal(0, 1, 2)
    torch.testing.assert_close(blend.sum(2), torch.ones_like(own))
    assert blend.min() > 0 and 0.6 <= own.min() < 0.61 and 0.79 < own.max() <= 0.8
    random = RandomMixing("random")(sources, generator=generator)[1]
    torch.testing.assert_close(torch.linalg.cond(random), torch.full_like(own[:, 0], 2.5))
    assert random.mean(0).abs().max() < 0.12
    assert torch.equal(
        RandomMixing("random")(sources, generator=generator.manual_seed(0))[1], random
    )
    torch.testing.assert_close(RandomMixing("rotation")(sources[:, :2])[1][7], ROTATION)


@pytest.mark.parametrize("quality", [30, 75, 90])
@pytest.mark.parametrize("is_colour", [False, True])
def test_jpeg_is_close_to_pillows(is_colour, quality):
    photo = torch.from_numpy(data.astronaut()[:203, 150:331]).movedim(2, 0).double()
    levels = photo[None] if is_colour else photo
    real = Recorder(jpeg=quality).save(levels, np.random.default_rng())
    imitated = Jpeg(quality)(levels[None])[0].clamp(0, 255).round()
    assert (imitated - real).norm() < 0.4 * (real - levels).norm()


@each_kind
def test_it_never_waits(kind):
    with Operations() as seen:
        RandomMixing(kind, noise=2, jpeg=90)(torch.empty(4, 2, 3, 32, 32, device="meta"))
    assert not seen.names & WAITING


@pytest.mark.parametrize(
    ("options", "sources", "message"),
    [
        ({"kind": "any"}, None, "kind"),
        ({"noise": -1}, None, "grey levels"),
        ({"jpeg": 90}, torch.rand(2, 2, 99), "grey or RGB"),
        ({}, torch.ones(2, 2, 9, 9).byte(), "floats"),
        ({}, torch.rand(2, 1, 9, 9), "at least 2"),
    ],
)
def test_bad_input(options, sources, message):
    with pytest.raises(InputError, match=message):
        RandomMixing(**options)(sources)
