import itertools
import warnings

import pytest
import torch
from helpers import error, mixed
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from torchfca import FCA, Trainer, factorize
from torchfca._io import demo_data as samples
from torchfca.embeddings import STFT
from torchfca.errors import ConvergenceWarning, DivergenceError, FCAWarning, InputError
from torchfca.nn import InstanceFCA, SourceModel
from torchfca.training import Checkpoint, EarlyStopping


@pytest.mark.parametrize("contrast", ["kurtosis", "entropy"])
@pytest.mark.parametrize(
    ("count", "channels", "warm_start"), [(2, 2, False), (3, 5, True), (6, 6, True)]
)
def test_it_reaches_factorizes_answer(contrast, count, channels, warm_start, generator, device):
    z = mixed(samples.free_matrices(count, 60, 80, generator), channels)[1].to(device)
    layer = FCA(channels, count, contrast, device=device)
    Trainer(layer, warm_start=warm_start).fit(z[None].float())
    assert not layer.training
    assert error(factorize(z, contrast, n_components=count).mixing, layer.mixing) < 2e-3


def test_self_adjoint_and_photos(generator, photos):
    matrices = mixed(samples.wigner_and_wishart(80, generator))[1]
    for z, self_adjoint in ((matrices, True), (mixed(photos[:2, ::3, ::3])[1], False)):
        layer = FCA(2, contrast="entropy", self_adjoint=self_adjoint)
        Trainer(layer).fit(z)
        assert error(factorize(z, "entropy", self_adjoint).mixing, layer.mixing) < 2e-3


def test_a_loader_leaves_the_statistics_of_all_the_data(generator):
    sources = torch.stack([samples.free_matrices(2, 30, 40, generator) for _ in range(10)], 1)
    mixing, z = mixed(sources + 0.1 * torch.randn(2, 10, 1, 1))
    x = z.transpose(0, 1).float()
    layer = FCA(2)
    history = Trainer(layer, warm_start=False).fit(DataLoader(TensorDataset(x, torch.zeros(10)), 4))
    assert history[-1]["loss"] < history[0]["loss"] and error(mixing, layer.mixing) < 0.05
    torch.testing.assert_close(
        layer.whitening.running_covariance, z.flatten(1).cov(correction=0).float()
    )


def test_a_sequence_with_an_embedding(voices):
    mixing, z = mixed(voices)
    model = nn.Sequential(STFT(), FCA(2))
    Trainer(model).fit(z[None])
    assert error(mixing, model[1].mixing) < 0.05


@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize("is_restored", [False, True])
def test_a_second_fit_learns_new_data(orthogonal, is_restored, voices):
    def build():
        layer = FCA(2, embedding="stft", orthogonal=orthogonal)
        return Trainer(layer, callbacks=[EarlyStopping(30)])

    trainer, first = build(), mixed(voices)[1]
    epochs = len(trainer.fit(first))
    if is_restored:
        state, trainer = trainer.state_dict(), build()
        trainer.load_state_dict(state)
        assert len(trainer.fit(first)) == epochs
        trainer.load_state_dict(state)
    mixing, z = mixed(voices, seed=5)
    assert len(trainer.fit(z)) > epochs + 3 and error(mixing, trainer.layer.mixing) < 0.05
    assert trainer.history[epochs]["lr"] == trainer.history[0]["lr"]


def test_stopping_rules_and_other_optimizers():
    x = torch.randn(2, 2, 9, 9)
    with pytest.warns(ConvergenceWarning):
        assert len(Trainer(FCA(2, contrast="kurtosis"), max_epochs=2).fit(x)) == 2
    assert (
        len(Trainer(FCA(2, contrast="kurtosis"), callbacks=[EarlyStopping(4, min_delta=9)]).fit(x))
        == 5
    )
    layer = FCA(2, contrast="kurtosis")
    optimizer = torch.optim.LBFGS(layer.parameters(), line_search_fn="strong_wolfe")
    history = Trainer(layer, optimizer=optimizer, warm_start=False).fit(x)
    assert history[-1]["loss"] < history[0]["loss"]


@pytest.mark.parametrize("contrast", ["kurtosis", "entropy"])
def test_a_bad_loss_keeps_the_last_good_checkpoint(contrast, tmp_path):
    batches = [torch.randn(2, 2, 9, 9)]

    def poison(trainer):
        if len(trainer.history) == 3:
            batches[0][0, 0, 0, 0] = torch.nan

    checkpoint = Checkpoint(tmp_path / "checkpoint.pt")
    with pytest.raises(DivergenceError, match="epoch 4"):
        Trainer(FCA(2, contrast=contrast), callbacks=[poison, checkpoint]).fit(batches)
    restored = Trainer(FCA(2, contrast=contrast))
    assert checkpoint.restore(restored) and len(restored.history) == 3
    assert restored.layer.unmixing.isfinite().all()


@pytest.mark.parametrize(
    ("layer", "data", "message"),
    [
        (FCA(2), [], "no batch"),
        (FCA(2), iter([torch.randn(1, 2, 5, 5)]), "iterator"),
        (FCA(2), torch.randn(1, 2, 5, 5).log(), "NaN"),
        (FCA(2, self_adjoint=True), torch.randn(1, 2, 5, 5), "not self-adjoint"),
        (nn.Linear(2, 2), None, "FCA layer"),
        (InstanceFCA(2), None, "with a source_model"),
        (InstanceFCA(2, source_model=SourceModel()), torch.randn(1, 2, 9, 9), "known sources"),
        (FCA(2), 1e-25 * torch.randn(1, 2, 5, 5), "scale them up"),
        (FCA(2), 1e25 * torch.randn(1, 2, 5, 5), "scale them down"),
    ],
)
def test_bad_input(layer, data, message):
    with pytest.raises(InputError, match=message):
        Trainer(layer).fit(data)


@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize("size", [1e-13, 1e-15, 1e12])
def test_the_size_of_the_data_does_not_matter(orthogonal, size, voices):
    mixing, z = mixed(voices)
    layer = FCA(2, embedding="stft", orthogonal=orthogonal)
    Trainer(layer).fit((size * z).float())
    assert error(mixing, layer.mixing) < (0.05 if orthogonal else 0.003)


def test_channels_in_far_smaller_units_than_others_get_a_warning():
    x = torch.randn(1, 3, 9, 9) * torch.tensor([1, 1e-13, 0]).view(3, 1, 1)
    with pytest.warns(FCAWarning, match=r"channels \[1\].*divide each"):
        Trainer(FCA(3), max_epochs=1, tol=0).fit(x)


class Counted(IterableDataset):
    def __init__(self, samples, is_endless):
        self.samples, self.is_endless, self.given = samples, is_endless, 0

    def __iter__(self):
        for sample in itertools.cycle(self.samples) if self.is_endless else self.samples:
            self.given += 1
            yield sample


@pytest.mark.parametrize(("orthogonal", "passes"), [(True, 2), (False, 3)])
def test_an_epoch_takes_few_passes(orthogonal, passes):
    data = Counted(torch.randn(20, 2, 9, 9), is_endless=False)
    Trainer(FCA(2, orthogonal=orthogonal), max_epochs=1, tol=0).fit(DataLoader(data, 2))
    assert data.given <= 20 * passes + 2


@pytest.mark.parametrize("embedding", [None, "stft", "differences"])
def test_the_statistics_of_one_pass_are_those_of_all_the_data(embedding):
    x = torch.randn(6, 2, 2000).double() + torch.arange(6.0).view(6, 1, 1)
    whole, parts = (FCA(2, embedding=embedding, dtype=torch.float64) for _ in range(2))
    whole(x)
    Trainer(parts, max_epochs=1, tol=0).fit(list(x.split(2)))
    for name in ("running_mean", "running_covariance"):
        torch.testing.assert_close(*(getattr(each.whitening, name) for each in (whole, parts)))


@pytest.mark.parametrize("kind", ["endless", "finite", "generator"])
def test_steps_per_epoch(kind, voices):
    mixing, z = mixed(voices)
    data = Counted(z.float().unflatten(1, (6, -1)).transpose(0, 1), is_endless=kind != "finite")
    layer, steps = FCA(2, embedding="stft", orthogonal=False), []
    trainer = Trainer(layer, steps_per_epoch=4, max_epochs=3, tol=0)
    trainer.optimizer.register_step_post_hook(lambda *_: steps.append(1))
    trainer.fit(iter(DataLoader(data, 2)) if kind == "generator" else DataLoader(data, 2))
    assert len(steps) == 12 and error(mixing, layer.mixing) < 0.01


def test_a_stream_that_runs_out_or_never_does_names_the_remedy():
    with pytest.raises(InputError, match="has run out"):
        Trainer(FCA(2), steps_per_epoch=3).fit(iter(torch.randn(4, 1, 2, 5, 5)))
    endless = Counted(torch.randn(1, 1, 2, 3, 3), is_endless=True)
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="steps_per_epoch"):
        warnings.simplefilter("error")
        Trainer(FCA(2, orthogonal=False)).fit(endless)


def test_a_source_model_from_batches_with_a_mask():
    sources = torch.randn(4, 2, 16, 16) * torch.rand(4, 2, 16, 1) ** 3
    batch = (sources + 0.4 * sources.flip(1), sources, torch.rand(4, 16, 16) < 0.9)
    history = Trainer(InstanceFCA(2, source_model=SourceModel()), max_epochs=15).fit([batch])
    assert history[-1]["loss"] < history[0]["loss"] - 0.1


def test_a_scheduler_brings_its_optimizer():
    layer, x = FCA(2), torch.randn(1, 2, 9, 9)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(torch.optim.SGD(layer.parameters(), 1), 0.5)
    history = Trainer(layer, scheduler=scheduler, max_epochs=3, tol=0).fit(x)
    assert [epoch["lr"] for epoch in history] == [1, 0.5, 0.25]
    with pytest.warns(FCAWarning, match="another optimizer"):
        Trainer(layer, optimizer=torch.optim.SGD(layer.parameters(), 1), scheduler=scheduler)


def test_a_channels_last_model_trains_as_any_other():
    x, losses = torch.randn(4, 3, 12, 12) ** 3, []
    for layout in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv2d(3, 2, 3, bias=False), FCA(2)).to(memory_format=layout)
        # At the warm start the gradient is rounding error, which Adam would scale up to a step.
        optimizer = torch.optim.SGD(model.parameters(), 0.01)
        losses.append(Trainer(model, optimizer=optimizer, max_epochs=2, tol=0).fit([x])[-1]["loss"])
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)


def test_steps_do_not_read_from_the_device():
    class Reads(torch.overrides.TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, arguments=(), options=None):
            self.count += function.__name__ in ("tolist", "item", "__bool__", "__float__")
            return function(*arguments, **(options or {}))

    counts = []
    for steps in (2, 12):
        layer = FCA(2, contrast="kurtosis")
        optimizer = torch.optim.SGD(layer.parameters(), 0.01)
        trainer = Trainer(layer, optimizer=optimizer, max_epochs=1, tol=0, warm_start=False)
        trainer.callbacks.append(lambda _: counts.append(reads.count))
        with Reads() as reads:
            trainer.fit([torch.randn(2, 2, 9, 9)] * steps)
    assert counts[0] == counts[1] > 0


def test_a_late_nan_leaves_the_parameters_finite():
    layer, x = FCA(2, contrast="entropy"), torch.randn(2, 2, 9, 9)
    with pytest.raises(DivergenceError, match="epoch 1"):
        Trainer(layer).fit([x, x.log(), x])
    assert layer.unmixing.isfinite().all()


def test_batches_of_one_value_are_refused():
    with pytest.raises(InputError, match="larger batches"):
        Trainer(FCA(3, contrast="kurtosis")).fit(list(torch.randn(20, 1, 3)))
    with pytest.warns(FCAWarning, match="larger batches"):
        Trainer(FCA(3), max_epochs=1, tol=0).fit(list(torch.randn(20, 1, 3)))
