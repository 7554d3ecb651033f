"""Under a mask, padding changes nothing."""

import copy

import pytest
import torch
from helpers import WAITING, Operations, bursts, error
from torch.nn.functional import pad

from torchfca import FCA, Trainer
from torchfca._io import demo_data as samples
from torchfca.errors import FCAWarning, InputError
from torchfca.nn import InstanceFCA, Whitening

MIXING = torch.tensor([[1.0, 0.6], [0.4, 1.0]])


def padded(x, amounts, value=torch.nan):
    return pad(x, amounts, value=value), pad(torch.ones_like(x[:, 0], dtype=torch.bool), amounts)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1500,), {}),
        ((30, 36), {"n_components": 2}),
        ((600,), {"contrast": "kurtosis"}),
        ((600,), {"contrast": "tiles", "orthogonal": False}),
        ((1500,), {"embedding": "stft"}),
        ((1500,), {"embedding": "stft", "orthogonal": False}),
        ((1500,), {"embedding": "stft", "contrast": "log-det", "orthogonal": False}),
        ((600,), {"embedding": "differences", "contrast": "tiles"}),
        ((600,), {"embedding": "patches"}),
        ((600,), {"embedding": "patches", "contrast": "ica-kurtosis"}),
        ((21, 28), {"embedding": "patches", "contrast": "entropy", "orthogonal": False}),
        ((12, 16), {"n_components": 2, "contrast": "kurtosis"}),
        ((12, 16), {"contrast": "entropy", "orthogonal": False}),
    ],
)
def test_the_output_the_loss_the_gradient_and_the_statistics(shape, options, device):
    x = (bursts(3, 3, *shape) + 5).to(device).requires_grad_()
    alone = FCA(3, **options, dtype=torch.float64, device=device)
    layer = copy.deepcopy(alone)
    wide, mask = padded(x, (0, 700) if len(shape) == 1 else (0, 9, 0, 14))
    y, expected = layer(wide, mask=mask), alone(x)
    torch.testing.assert_close(
        y, padded(expected, (0, 700) if len(shape) == 1 else (0, 9, 0, 14), 0)[0]
    )
    losses = layer.loss(y.where(mask[:, None], torch.nan), mask=mask), alone.loss(expected)
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(*(torch.autograd.grad(loss, x)[0] for loss in losses))
    torch.testing.assert_close(layer.state_dict(), alone.state_dict())
    torch.testing.assert_close(layer.eval()(wide, mask=mask), y.detach())


def test_whitening_counts_the_valid_entries_of_unequal_clips():
    x = bursts(4, 3, 200) + 5
    mask = torch.arange(200) < torch.tensor([[200], [50], [0], [120]])
    y = Whitening(3, dtype=torch.float64)(x, mask=mask).transpose(0, 1)
    assert not y[:, ~mask].any() and y[:, mask].mean(1).abs().max() < 1e-9
    torch.testing.assert_close(
        y[:, mask].cov(correction=0).float(), torch.eye(3), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("embedding", [None, "stft", "patches", "rectangular"])
def test_a_wholly_masked_batch_leaves_no_trace_and_a_short_clip_counts(embedding):
    layer, x = FCA(2, embedding=embedding, orthogonal=False), bursts(2, 2, 2000).requires_grad_()
    layer(x)
    state, none = copy.deepcopy(layer.state_dict()), torch.zeros(2, 2000, dtype=torch.bool)
    assert not torch.autograd.grad(layer.loss(layer(x, mask=none), mask=none), x)[0].any()
    torch.testing.assert_close(layer.state_dict(), state)
    short = (torch.arange(2000) < 60).expand(2, -1)
    layer(x, mask=short)
    assert layer.whitening.batch_covariance.diagonal().min() > 0


@pytest.mark.parametrize(("embedding", "contrast"), [("stft", "tiles"), ("patches", "log-det")])
def test_the_local_losses_never_wait_for_the_device(embedding, contrast):
    layer = FCA(2, contrast=contrast, embedding=embedding, orthogonal=False, device="meta")
    x, mask = padded(torch.empty(3, 2, 1500, device="meta"), (0, 500))
    with Operations() as operations:
        layer.loss(layer(x, mask=mask), mask=mask).backward()
    assert not operations.names & WAITING


@pytest.mark.parametrize(("embedding", "contrast"), [("stft", "tiles"), ("patches", "log-det")])
def test_the_trainer_on_padded_clips_with_an_offset(embedding, contrast, generator):
    x = MIXING @ samples.voices(8, 6000, generator).float().view(4, 2, -1) + 20
    mask = torch.arange(6000) < torch.tensor([[6000], [3000], [2000], [4500]])
    x = x * mask[:, None]
    for data, given in ((x, mask), ([(x[:2], mask[:2]), (x[2:], "label", mask[2:])], True)):
        layer = FCA(2, contrast=contrast, embedding=embedding, orthogonal=False)
        Trainer(layer, max_epochs=8, tol=0).fit(data, mask=given)
        assert error(MIXING, layer.mixing) < 0.01


def test_masks_that_would_be_ignored_are_named():
    x, mask = padded(torch.randn(3, 2, 50), (0, 9), 0)
    with pytest.warns(FCAWarning, match="mask=True"):
        Trainer(FCA(2), max_epochs=1, tol=0).fit([(x, mask)])
    for model, data, given, message in [
        (FCA(2), [x], True, "batches of"),
        (FCA(2), [x], mask, "in each batch"),
        (FCA(2), x, mask[:, 1:], "mask has shape"),
        (torch.nn.Sequential(FCA(2)), x, mask, "cannot pass on a mask"),
    ]:
        with pytest.raises(InputError, match=message):
            Trainer(model).fit(data, mask=given)


@pytest.mark.parametrize("amounts", [(0, 5000), (777, 2000)])
def test_the_instance_layer_on_signals(amounts, generator):
    x = MIXING @ samples.voices(96, 3000, generator).float().view(48, 2, -1) + 3
    wide, mask = padded(x, amounts)
    y = InstanceFCA(2)(wide, mask=mask)[..., amounts[0] : -amounts[1]]
    torch.testing.assert_close(y, InstanceFCA(2)(x), atol=0.01, rtol=0)


def test_the_instance_layer_keeps_the_order_of_images(photos):
    crops = photos.unfold(1, 50, 34).unfold(2, 62, 40).flatten(1, 2).float()
    x = torch.einsum("ij,jbhw->bihw", MIXING, crops[:2] + 0.01 * torch.randn_like(crops[:2]))
    wide, mask = padded(x, (0, 70, 0, 33))
    y, expected = InstanceFCA(2)(wide, mask=mask)[..., :50, :62], InstanceFCA(2)(x)
    assert (y * expected).mean((2, 3)).min() > 0.9
