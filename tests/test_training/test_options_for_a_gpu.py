"""Mixed precision, accumulation, clipping, validation, and the steps that must be skipped."""

import copy

import pytest
import torch
from helpers import bursts
from torch import nn

from torchfca import FCA, Trainer
from torchfca.errors import FCAWarning, InputError
from torchfca.nn import InstanceFCA
from torchfca.training import Checkpoint, EarlyStopping


def network(*middle):
    return nn.Sequential(InstanceFCA(2), nn.Flatten(), *middle, nn.Linear(128, 3))


def examples(count=6):
    return bursts(count, 2, 8, 8).float(), torch.randint(3, (count,))


def cross_entropy(output, batch):
    return nn.functional.cross_entropy(output, batch[1])


def trainer_of(model, loss=cross_entropy, epochs=1, **options):
    optimizer = torch.optim.SGD(model.parameters(), 0.01, momentum=0.9)
    return Trainer(model, task_loss=loss, optimizer=optimizer, max_epochs=epochs, tol=0, **options)


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def test_accumulated_batches_of_unequal_size_equal_one_batch(device):
    (x, y), whole = examples(7), network().to(device)
    parts = copy.deepcopy(whole)
    expected = trainer_of(whole, epochs=2).fit((x, y))
    found = trainer_of(parts, epochs=2, accumulate=3).fit([(x[:5], y[:5]), (x[5:], y[5:])])
    torch.testing.assert_close(flat(parts), flat(whole))
    assert found[-1]["loss"] == pytest.approx(expected[-1]["loss"], rel=1e-4)


@pytest.mark.parametrize("autocast", [None, torch.bfloat16, torch.float16])
def test_the_gradient_is_clipped_after_it_is_unscaled(autocast, device):
    model, seen = network().to(device), []
    model[-1].register_forward_hook(lambda _, x, y: seen.append(y.dtype))
    before = flat(model)
    trainer_of(model, autocast=autocast, max_grad_norm=0.1).fit(examples(24))
    assert seen == [autocast or torch.float32]
    assert float((flat(model) - before).norm()) == pytest.approx(0.01 * 0.1, rel=0.01)


def test_a_checkpoint_keeps_the_scaler(tmp_path):
    def overflowing(output, batch):
        return 100 * cross_entropy(output, batch)

    data, model, saver = examples(), network(), Checkpoint(tmp_path / "checkpoint.pt")
    first, second = copy.deepcopy(model), copy.deepcopy(model)
    history = trainer_of(model, overflowing, 12, autocast=torch.float16).fit(data)
    trainer_of(first, overflowing, 3, autocast=torch.float16, callbacks=[saver]).fit(data)
    resumed = trainer_of(second, overflowing, 12, autocast=torch.float16)
    saver.restore(resumed)
    assert resumed.fit(data) == history and "skipped" in history[2] and history[-1]["movement"]


def test_an_infinite_gradient_with_a_finite_loss_is_skipped(device):
    def loss(output, batch):
        return cross_entropy(output, batch) + (output - output.detach() + batch[2]).sqrt().mean()

    (x, y), model = examples(), network().to(device)
    good, bad, twin = (x, y, torch.ones(())), (x, y, torch.zeros(())), copy.deepcopy(model)
    assert trainer_of(model, loss).fit([good, bad])[0]["skipped"] == 0.5
    assert "skipped" not in trainer_of(twin, loss).fit([good])[0]
    torch.testing.assert_close(flat(model), flat(twin), atol=0, rtol=0)
    with pytest.warns(FCAWarning, match="learned nothing"):
        trainer_of(model, loss).fit([bad])


def test_validation_is_in_eval_and_stops_a_run_that_overfits(device):
    model, (x, y) = network(nn.Dropout()).to(device), examples()
    held_out = [(x[:4], (y[:4] + 1) % 3), (x[4:], (y[4:] + 1) % 3)]
    trainer = trainer_of(model, epochs=50, callbacks=[EarlyStopping(3)])
    history = trainer.fit((x, y), validation=held_out)
    expected = cross_entropy(model(x.to(device)), (x, (y.to(device) + 1) % 3)).item()
    assert history[-1]["validation_loss"] == pytest.approx(expected, rel=1e-4) and len(history) < 20


def test_a_layer_alone_can_be_validated():
    x = bursts(4, 2, 8000).float()[:1]
    history = Trainer(FCA(2), max_epochs=2, tol=0).fit([x[..., :6000]], validation=[x[..., 6000:]])
    assert history[-1]["validation_loss"] == pytest.approx(history[-1]["loss"], abs=0.3)


@pytest.mark.parametrize("switch", ["eval", "train"])
def test_a_callback_does_not_change_the_modes_of_later_epochs(switch):
    model, modes = network(nn.Dropout(), nn.BatchNorm1d(128).eval()), []
    model.register_forward_hook(lambda *_: modes.append((model[2].training, model[3].training)))
    trainer_of(model, epochs=3, callbacks=[lambda _: getattr(model, switch)()]).fit(examples())
    assert modes == [(True, False)] * 3


def test_a_lazy_module_gets_its_shape():
    model = nn.Sequential(FCA(2, contrast="kurtosis"), nn.Flatten(), nn.LazyLinear(3))
    history = Trainer(model, task_loss=cross_entropy, max_epochs=9).fit(examples())
    assert history[-1]["task_loss"] < history[0]["task_loss"]


def test_the_compiled_model_is_the_one_that_trains(monkeypatch):
    graphs, real = [], torch.compile
    backend = lambda graph, _: graphs.append(graph) or graph  # noqa: E731
    monkeypatch.setattr(torch, "compile", lambda model: real(model, backend=backend))
    data, model = examples(), nn.Sequential(FCA(2, 2, "kurtosis"), nn.Flatten(), nn.Linear(128, 3))
    twin = copy.deepcopy(model)
    trainer_of(model, epochs=2, compile=True).fit(data)
    trainer_of(twin, epochs=2).fit(data)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
    assert graphs


@pytest.mark.parametrize(
    "options", [{"autocast": "half"}, {"max_grad_norm": 0}, {"accumulate": 0}], ids=str
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Trainer(FCA(2), **options)
