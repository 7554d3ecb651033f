"""`FCA.for_images` and `FCA.for_signals`, and the noise term."""

import copy

import pytest
import torch
from helpers import BLEND, WAITING, Operations, error

from torchfca import FCA, Trainer
from torchfca.contrasts import LogDet
from torchfca.embeddings import Patches, default_stft
from torchfca.errors import FCAWarning, InputError
from torchfca.nn._unmixer import is_fitted


def crops(photos):
    """Twelve pairs (12, 2, 96, 96), from 0 to 1."""
    photos = (photos - photos.min()) / (photos.max() - photos.min())
    return photos.unfold(1, 96, 96).unfold(2, 96, 96).flatten(1, 2).transpose(0, 1).float()


def noisy_blends(sources, noise=2, mixing=BLEND):
    light = 255 * torch.einsum("ps,bs...->bp...", mixing.float(), sources)
    return (light + noise * torch.randn_like(light)).round() / 255


def own_loop(layer, x, mask=None, steps=150):
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        chosen = torch.randperm(len(x))[:6]
        part = None if mask is None else mask[chosen]
        optimizer.zero_grad()
        layer.loss(layer(x[chosen], mask=part), mask=part).backward()
        optimizer.step()
        schedule.step()


FITS = {
    "initialize": lambda layer, x, mask=None: layer.initialize(x, mask=mask),
    "Trainer": lambda layer, x, mask=None: Trainer(layer).fit(x, mask=mask),
    "own loop": own_loop,
}


@pytest.mark.parametrize("fit", FITS)
def test_noisy_blends_give_the_blend_itself(fit, photos, device):
    x = noisy_blends(crops(photos[:2])).to(device)
    layer = FCA.for_images(2, scale="blend", device=device)
    layer(torch.randn_like(x))  # A check of the shapes must not spoil the fit.
    FITS[fit](layer, x)
    torch.testing.assert_close(layer.eval().mixing.cpu(), BLEND.float(), atol=0.004, rtol=0)


def test_the_noise_term_removes_the_bias_of_noise(photos):
    x = noisy_blends(crops(photos[:2]), noise=8)
    with_term, without = (FCA.for_images(2, noise_weight=k).initialize(x) for k in (2, 0))
    assert error(BLEND, with_term.mixing) < min(0.05, error(BLEND, without.mixing) / 8)


def test_the_loss_is_its_formula():
    ridge, weight, y = 0.02, 1.3, torch.randn(3, 2, 14, 20).double().cumsum(1) ** 3
    options = {"embedding": "patches", "orthogonal": False, "noise_weight": weight}
    layer = FCA(2, contrast=LogDet(ridge), **options)
    x = Patches()(y).transpose(0, 1).flatten(1, 2)  # (2, blocks, 8, 36)
    x = x / x.square().mean((1, 2, 3), keepdim=True).sqrt()

    def mean_trace(matrices):
        return matrices.diagonal(0, -2, -1).mean()

    energy = x.square().mean((2, 3), keepdim=True)
    grams = x @ x.mT / 36 + (ridge * energy + 5e-4) * torch.eye(8)
    first, second = inverses = grams.inverse()
    varying = [
        1 - (mean_trace(g) * mean_trace(h)) ** -2 for g, h in zip(grams, inverses, strict=True)
    ]
    noise = mean_trace(first @ x[0] @ x[1].mT / 36 @ second) ** 2 / mean_trace(first @ second)
    correlation = (x[0] * x[1]).mean()
    total = grams.logdet().mean(1).sum() / 16 - (1 - correlation**2).log() / 2
    expected = (total - weight / 2 * varying[0] * varying[1] * noise) / 2
    assert float(layer.loss(y)) == pytest.approx(float(expected), abs=1e-5)


def test_the_gradient_matches_finite_differences():
    layer = FCA.for_images(2, scale="blend", dtype=torch.float64)
    x = torch.rand(1, 2, 24, 42, dtype=torch.float64).cumsum(1).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: layer.loss(layer(x)), x, fast_mode=True)


def test_measuring_the_statistics_again_keeps_the_unmixing(photos):
    x = noisy_blends(crops(photos[:2]))
    layer = FCA.for_images(2).initialize(x)
    layer.whitening.num_batches_tracked.zero_()
    layer(x[:1])
    assert is_fitted(layer) and error(BLEND, layer.eval().mixing) < 0.01


def test_colours_count_as_their_mean():
    layer, y = FCA.for_images(2), torch.rand(4, 2, 3, 30, 48)
    torch.testing.assert_close(layer.loss(y), layer.loss(y.mean(2)))


@pytest.mark.parametrize("noise", [0, 0.02])
def test_for_signals_is_as_accurate_as_the_other_forms(noise, voices):
    x = (BLEND @ voices + noise * voices.std() * torch.randn(2, 24_000)).float()[None]
    forms = [{"embedding": default_stft()}, {"embedding": "patches", "contrast": "entropy"}]
    others = [FCA(2, orthogonal=False, **form).initialize(x).mixing for form in forms]
    found = FCA.for_signals(2, scale="blend").initialize(x).mixing
    assert error(BLEND, found) < 1e-5 + min(error(BLEND, other) for other in others)
    torch.testing.assert_close(found, BLEND.float(), atol=0.003, rtol=0)


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize(
    ("build", "shape"), [(FCA.for_images, (3, 30, 30)), (FCA.for_signals, (3000,))]
)
def test_a_step_never_waits_for_the_device(build, shape, is_masked):
    layer, x = build(2, scale="blend").to("meta"), torch.empty(4, 2, *shape, device="meta")
    mask = torch.empty(4, *shape[-2:], dtype=torch.bool, device="meta") if is_masked else None
    with Operations() as seen:
        layer.loss(layer(x.requires_grad_(), mask=mask), mask=mask).backward()
    assert not seen.names & WAITING and seen.devices == {"meta"}


@pytest.mark.parametrize("side", [5, 23])
def test_small_images_are_told_the_least_size(side):
    layer, x = FCA.for_images(2), torch.rand(4, 2, side, 40)
    for call in (layer, layer.loss, layer.initialize, Trainer(layer).fit):
        with pytest.raises(InputError, match=f"at least 24×24 pixels, not {side}×40"):
            call(x)
    assert layer.eval()(x).shape == x.shape


@pytest.mark.parametrize(
    "options",
    [{"contrast": "entropy"}, {"orthogonal": True}, {"embedding": None}, {"noise_weight": -1}],
)
def test_the_noise_term_names_what_it_needs(options):
    with pytest.raises(InputError, match="noise_weight"):
        FCA.for_images(2, **options)


@pytest.mark.parametrize("kind", ["blank", "one flat", "copies", "empty", "tiny", "huge"])
def test_degenerate_batches_stay_finite(kind):
    x = torch.rand(3, 2, 30, 30)
    x = {
        "blank": 0 * x + 0.5,
        "one flat": x * torch.tensor([1.0, 0]).view(2, 1, 1),
        "copies": x[:, [0, 0]],
        "empty": x[:0],
        "tiny": 1e-12 * x,
        "huge": 1e12 * x,
    }[kind].requires_grad_()
    layer = FCA.for_images(2, scale="blend")
    y = layer(x)
    layer.loss(y).backward()
    assert all(each.isfinite().all() for each in (y, x.grad, layer.shear.grad))


@pytest.mark.parametrize("fit", FITS)
def test_scattered_holes_leave_the_fit_accurate(fit, photos):
    x = noisy_blends(crops(photos[:2]))
    mask = torch.rand(12, 96, 96) > 0.15
    layer = FCA.for_images(2)
    FITS[fit](layer, x.where(mask[:, None], torch.nan), mask)
    assert error(BLEND, layer.eval().mixing) < 0.01
    assert not layer(x, mask=mask)[:, 0][~mask].any()


def test_the_patch_entropy_bears_scattered_holes_too(photos):
    x, mask = noisy_blends(crops(photos[:2]), noise=0), torch.rand(12, 96, 96) > 0.15
    layer = FCA(2, contrast="entropy", embedding="patches", orthogonal=False)
    assert error(BLEND, layer.initialize(x, mask=mask).mixing) < 0.01


@pytest.mark.parametrize("fit", ["initialize", "Trainer"])
def test_a_mask_that_leaves_no_patch_or_tile_gets_a_warning(fit, photos):
    x, columns = noisy_blends(crops(photos[:2])), torch.arange(96).expand(12, 96, 96)
    tiles = FCA(2, embedding="differences", orthogonal=False)
    for layer, mask in ((FCA.for_images(2), columns % 16 > 3), (tiles, columns % 4 > 0)):
        with pytest.warns(FCAWarning, match="the mask leaves only"):
            FITS[fit](layer, x, mask)


def test_signals_bear_scattered_holes_with_no_warning(voices):
    x, mask = (BLEND @ voices).float()[None], torch.rand(1, 24_000) > 0.15
    assert error(BLEND, FCA.for_signals(2).initialize(x, mask=mask).mixing) < 0.01


def test_padding_changes_nothing():
    x = torch.rand(3, 2, 42, 42).cumsum(1)
    padded = torch.nn.functional.pad(x, (0, 20, 0, 2), value=torch.nan)
    mask, plain, masked = padded[:, 0].isfinite(), FCA.for_images(2), FCA.for_images(2)
    y = masked(padded, mask=mask)
    torch.testing.assert_close(y[..., :42, :42], plain(x), atol=1e-4, rtol=0)
    torch.testing.assert_close(masked.loss(y, mask=mask), plain.loss(plain(x)), atol=1e-4, rtol=0)


def test_autocast_and_a_compiled_graph_give_the_same_step():
    x, start = torch.rand(4, 2, 3, 30, 30).cumsum(1), FCA.for_images(2, scale="blend")

    def step(wrap):
        layer = copy.deepcopy(start)
        for _ in range(2):
            layer.zero_grad()
            loss = wrap(lambda x: layer.loss(layer(x)))(x)
            loss.backward()
        return loss, layer.shear.grad, layer.eval().unmixing

    expected = step(lambda function: function)
    torch.testing.assert_close(step(torch.autocast("cpu")), expected)
    compiled = step(lambda function: torch.compile(function, backend="aot_eager", fullgraph=True))
    torch.testing.assert_close(compiled, expected, atol=1e-5, rtol=1e-4)
