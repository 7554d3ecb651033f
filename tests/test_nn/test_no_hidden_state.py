"""A result depends on the arguments and the stored state alone, however the model was built."""

import pytest
import torch
from helpers import bursts
from torch.utils.checkpoint import checkpoint

from torchfca import FCA
from torchfca.errors import FCAWarning, InputError
from torchfca.nn import FrozenFCA, InstanceFCA, SourceModel, Whitening


@pytest.mark.parametrize(
    "shape", [(50, 2), (2, 2, 200), (5, 2, 200), (1, 2, 12, 12), (3, 2, 12, 12)]
)
def test_the_loss_ignores_the_previous_call(shape):
    layer, y = FCA(2), torch.randn(shape) ** 3
    first = layer.loss(y)
    for other in (torch.randn(4, 2, 90), torch.randn(4, 2, 9, 9)):
        layer(other)
        assert layer.loss(y) == first


def test_the_inverse_after_a_checkpoint_is_right_or_refused():
    layer, x = FCA(2, dtype=torch.float64), bursts(4, 2, 40).requires_grad_()

    def gradient(function):
        x.grad = None
        function(x).pow(3).sum().backward()
        return x.grad

    def whole(x):
        return layer.inverse(layer(x).tanh())

    def after(is_reentrant):
        return lambda x: layer.inverse(checkpoint(layer, x, use_reentrant=is_reentrant).tanh())

    expected = gradient(whole)
    with pytest.raises(InputError, match="use_reentrant=False"):
        gradient(after(True))
    torch.testing.assert_close(gradient(after(False)), expected)
    torch.testing.assert_close(
        gradient(lambda x: checkpoint(whole, x, use_reentrant=True)), expected
    )
    with torch.no_grad():
        y = layer(x)
    assert layer.inverse(y.requires_grad_()).requires_grad


def test_a_batch_of_one_value_gets_the_running_statistics():
    layer, x = FCA(3), torch.randn(50, 3)
    layer(x)
    with pytest.warns(FCAWarning, match="one value in each channel"):
        y = layer(x[:1])
    layer.loss(y).backward()
    torch.testing.assert_close(y, layer.eval()(x)[:1])


@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize("embedding", ["stft", "patches", "differences"])
def test_backward_on_an_empty_batch(embedding, orthogonal):
    layer = FCA(2, embedding=embedding, orthogonal=orthogonal)
    x = torch.randn(0, 2, 2000, requires_grad=True)
    layer.loss(layer(x)).backward()
    assert x.grad.shape == x.shape and not any(each.grad.any() for each in layer.parameters())


@pytest.fixture
def host(tmp_path):
    """Makes a class of Hugging Face model with extra layers, whose checkpoint lacks them."""
    transformers = pytest.importorskip("transformers")

    class Plain(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.linear = torch.nn.Linear(2, 2)
            self.layers = torch.nn.ModuleList(self.extra())
            self.post_init()

        def extra(self):
            return []

    Plain(transformers.PretrainedConfig()).save_pretrained(tmp_path / "plain")
    return lambda make: type("Host", (Plain,), {"extra": lambda self: make()})


def test_layers_added_to_a_pretrained_model(host, tmp_path):
    def make():
        return [FCA(2, orthogonal=False), Whitening(2), InstanceFCA(2, source_model=SourceModel())]

    model, x = host(make).from_pretrained(tmp_path / "plain"), bursts(3, 2, 16, 16).float()
    fca, whitening, instance = model.layers
    torch.testing.assert_close(fca.unmixing @ fca.unmixing.T, torch.eye(2))
    torch.testing.assert_close(whitening(x), x)
    torch.testing.assert_close(instance(x), make()[2](x))
    torch.nn.ModuleList(make()).load_state_dict(model.layers.state_dict())

    fca.initialize(x)
    model.save_pretrained(tmp_path / "trained")
    again = host(make).from_pretrained(tmp_path / "trained")
    torch.testing.assert_close(again.state_dict(), model.state_dict())


def test_a_trained_layer_survives_the_construction_of_a_model(host, tmp_path):
    layer = FCA(2).initialize(bursts(1, 2, 8000).float())
    expected = layer.unmixing.clone()
    model = host(lambda: [layer])
    assert torch.equal(model(model.config_class()).layers[0].unmixing, expected)


def test_uninitialised_memory_is_named():
    state = FCA(2).state_dict() | {"whitening.format_version": torch.tensor(94_000_000_000)}
    with pytest.raises(InputError, match="reset_parameters"):
        FCA(2).load_state_dict(state)
    frozen = FrozenFCA(torch.eye(2), torch.eye(2), torch.zeros(2))
    frozen.format_version.zero_()
    with pytest.raises(InputError, match="after loading"):
        frozen._is_hf_initialized = True
