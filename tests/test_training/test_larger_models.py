"""Training a layer inside a larger model, by `Trainer` or with `record_losses`."""

import copy

import pytest
import torch
from helpers import BLEND, error
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR
from torch.utils.checkpoint import checkpoint

from torchfca import FCA, Trainer
from torchfca.errors import DivergenceError, InputError
from torchfca.nn import FreeEntropyLoss, InstanceFCA, record_losses


def two_layers():
    return nn.Sequential(
        nn.Conv2d(3, 4, 3), FCA(4), nn.ReLU(inplace=True), FCA(4, 2), nn.ReLU(inplace=True)
    )


def test_recorded_losses_survive_in_place_activations():
    model, x = two_layers(), torch.randn(4, 3, 12, 12)
    twin = copy.deepcopy(model)
    with record_losses(model) as losses:
        output = model(x)
    (output.mean() + losses[0] + 2 * losses[1]).backward()
    first = twin[:2](x)
    second = twin[3](first.relu())
    expected = [twin[1].loss(first), twin[3].loss(second)]
    (second.relu().mean() + expected[0] + 2 * expected[1]).backward()
    torch.testing.assert_close(losses, expected)
    torch.testing.assert_close(model[0].weight.grad, twin[0].weight.grad)


def test_recording_ends_with_its_block():
    model, x = two_layers(), torch.randn(4, 3, 12, 12)
    with record_losses(model) as outer:
        with pytest.raises(KeyError), record_losses(model) as inner:
            model(x)
            raise KeyError
        model(x)
    model(x)
    assert (len(inner), len(outer)) == (2, 4)
    with pytest.raises(InputError, match="no FCA layer"), record_losses(model[0]):
        pass


def test_recording_uses_the_mask():
    layer, x, mask = FCA.for_signals(2), torch.randn(3, 2, 3000), torch.arange(3000) < 2000
    with record_losses(layer) as losses:
        y = layer(x, mask=mask.expand(3, -1))
    assert losses == [layer.loss(y, mask=mask.expand(3, -1))] != [layer.loss(y)]


def test_recording_in_checkpoints_and_compiled_models():
    model, x = two_layers()[:3], torch.randn(4, 3, 12, 12, requires_grad=True)

    def gradient(forward, is_backward_inside=False):
        with record_losses(model) as losses:
            total = forward(x).square().mean() + sum(losses)
            found = torch.autograd.grad(total, x) if is_backward_inside else None
        assert len(losses) == 1
        return found or torch.autograd.grad(total, x)

    expected = gradient(model)
    for is_inside in (False, True):
        found = gradient(lambda x: checkpoint(model, x, use_reentrant=False), is_inside)
        torch.testing.assert_close(found, expected)
    with pytest.raises(InputError, match="use_reentrant=False"):
        gradient(lambda x: checkpoint(model, x, use_reentrant=True))
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    compiled(x)
    for _ in range(2):
        torch.testing.assert_close(gradient(compiled), expected)


class Regressor(nn.Module):
    """Predicts the first source's mean, and returns a dictionary."""

    def __init__(self):
        super().__init__()
        self.unmix, self.head = FCA.for_images(2, scale="blend"), nn.Linear(2, 1)

    def forward(self, x):
        return {"mean": self.head(self.unmix(x).relu_().mean((2, 3)))[:, 0]}


@pytest.fixture(scope="module")
def labelled(photos):
    sources = photos[:2].unfold(1, 96, 96).unfold(2, 96, 96).flatten(1, 2).transpose(0, 1) + 3
    images = torch.einsum("ps,bshw->bphw", BLEND, sources).float()
    targets = sources[:, 0].mean((1, 2)).float()
    return [{"image": images[n::2], "target": targets[n::2], "name": "a"} for n in range(2)]


def squared_error(output, batch):
    return (output["mean"] - batch["target"]).square().mean()


def test_a_task_with_dictionaries_and_one_cycle(labelled):
    model = Regressor()
    groups = [{"params": part.parameters()} for part in (model.head, model.unmix)]
    scheduler = OneCycleLR(torch.optim.Adam(groups), [0.2, 0.002], total_steps=121)
    history = Trainer(
        model,
        inputs=lambda batch: batch["image"],
        task_loss=squared_error,
        layer_weight=3,
        scheduler=scheduler,
        scheduler_interval="step",
    ).fit(labelled)
    last = history[-1]
    assert len(history) == 61 and scheduler.last_epoch == 121
    assert last["loss"] == pytest.approx(last["task_loss"] + 3 * last["layer_loss"], abs=1e-5)
    assert last["task_loss"] < history[0]["task_loss"] / 100
    torch.testing.assert_close(model.unmix.mixing, BLEND.float(), atol=0.01, rtol=0)


def test_the_default_optimizer_trains_every_part(labelled):
    model = Regressor()
    options = {"inputs": lambda batch: batch["image"], "task_loss": squared_error}
    history = Trainer(model, scheduler_interval="step", max_epochs=9, **options).fit(labelled[0])
    assert history[-1]["task_loss"] < history[0]["task_loss"]
    assert error(BLEND, model.unmix.mixing) < 0.02


def test_a_task_behind_a_layer_with_no_loss():
    model, x = nn.Sequential(InstanceFCA(2), nn.Conv1d(2, 1, 1)), torch.randn(2, 2, 50)
    trainer = Trainer(
        model, task_loss=lambda y, batch: (y - batch[1]).square().mean(), max_epochs=3
    )
    history = trainer.fit([(x, torch.ones(2, 1, 50))])
    assert history[-1]["loss"] < history[0]["loss"] and history[-1]["layer_loss"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task_loss": squared_error}, "inputs=lambda"),
        ({"task_loss": squared_error, "inputs": "image"}, "inputs must be a function"),
        ({"task_loss": lambda y, _: y["mean"], "inputs": lambda b: b["image"]}, "take its mean"),
        ({"task_loss": squared_error, "layer_weight": -1}, "at least 0"),
        ({"task_loss": squared_error, "scheduler_interval": "batch"}, "scheduler_interval"),
        ({"layer_weight": 2}, "against a task_loss"),
        ({}, "give it a task_loss"),
    ],
)
def test_bad_arguments(options, message, labelled):
    with pytest.raises(InputError, match=message):
        Trainer(Regressor(), **options).fit(labelled)


def test_a_task_loss_of_nan_leaves_the_parameters_finite():
    model = two_layers()
    with pytest.raises(DivergenceError):
        Trainer(model, task_loss=lambda y, _: y.mean() * torch.nan).fit([torch.randn(4, 3, 9, 9)])
    assert all(parameter.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize("freeze", [nn.Module.eval, lambda part: part.requires_grad_(False)])
def test_frozen_modules_stay_as_they_were(freeze):
    frozen, learning = nn.Sequential(nn.BatchNorm2d(2), nn.Dropout()), nn.BatchNorm2d(2)
    model = nn.Sequential(frozen, learning, FCA(2, orthogonal=False))
    freeze(frozen)
    modes = set()
    frozen[1].register_forward_hook(lambda dropout, *_: modes.add(dropout.training))
    for _ in range(2):  # The first fit leaves every module in eval().
        tracked = int(learning.num_batches_tracked)
        Trainer(model, max_epochs=2, tol=0).fit([torch.randn(4, 2, 9, 9) + 5])
        assert learning.num_batches_tracked >= tracked + 2
    assert modes == {False} and not frozen[0].running_mean.any()


def test_layers_in_front_learn_under_autocast():
    x, start = torch.randn(8, 3, 12, 12) ** 3, nn.Sequential(nn.Conv2d(3, 2, 3), FCA(2))
    losses = []
    for is_enabled in (False, True):
        with torch.autocast("cpu", enabled=is_enabled):
            model = copy.deepcopy(start)
            model(x)  # This fills the cache of autocast.
            losses.append(Trainer(model, max_epochs=30, tol=0).fit([x])[-1]["loss"])
            assert torch.is_autocast_cache_enabled()
    assert losses[1] == pytest.approx(losses[0], rel=0.15)


@pytest.mark.parametrize("orthogonal", [True, False])
def test_a_forward_pass_before_the_fit_changes_nothing(orthogonal):
    x, fresh = torch.randn(2, 2, 20, 20) ** 3, FCA(2, orthogonal=orthogonal)
    checked = copy.deepcopy(fresh)
    checked(torch.randn_like(x))
    for layer in (fresh, checked):
        Trainer(layer, max_epochs=1, tol=0).fit([x])
    torch.testing.assert_close(checked.unmixing, fresh.unmixing)


@pytest.mark.parametrize("sign", [1, -1])
def test_free_entropy_collapses_features_and_its_negative_spreads_them(sign):
    features = (torch.randn(64, 8) * torch.linspace(0.3, 1, 8)).requires_grad_()
    optimizer = torch.optim.Adam([features], 0.05)
    for _ in range(100):
        optimizer.zero_grad()
        (sign * FreeEntropyLoss()(features)).backward()
        optimizer.step()
    singular_values = torch.linalg.svdvals(features - features.mean())
    ratio = singular_values[-1] / singular_values[0]
    assert ratio < 0.05 if sign == 1 else ratio > 0.4
