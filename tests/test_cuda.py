"""What only a card can show: agreement with the CPU, no waits, and capture in CUDA graphs."""

import copy
from contextlib import contextmanager

import pytest
import torch
from helpers import BLEND, bursts, error

from torchfca import FCA, Trainer, separate
from torchfca.nn import ConvolutiveFCA, Denoise, InstanceFCA, RandomMixing, SourceModel

pytestmark = pytest.mark.cuda

GREY, COLOUR, SIGNALS = (4, 2, 64, 64), (4, 2, 3, 64, 64), (4, 2, 4000)
IMAGE_LAYERS = {
    "default": (lambda: FCA(2), GREY),
    "default, colour": (lambda: FCA(2), COLOUR),
    "kurtosis": (lambda: FCA(2, contrast="kurtosis"), GREY),
    "for_images": (lambda: FCA.for_images(2), COLOUR),
    "patches": (lambda: FCA(2, contrast="log-det", embedding="patches"), GREY),
    "instance": (lambda: InstanceFCA(2), GREY),
    "instance, colour": (lambda: InstanceFCA(2, scale="blend"), COLOUR),
    "instance, 4 of 5": (lambda: InstanceFCA(5, n_components=4), (4, 5, 64, 64)),
    "instance, 20": (lambda: InstanceFCA(20), (20, 20, 64, 64)),
    "instance, denoised": (lambda: InstanceFCA(2, denoise=True), COLOUR),
    "instance, 2 of 3, denoised": (
        lambda: InstanceFCA(3, n_components=2, denoise=True),
        (4, 3, 64, 64),
    ),
    "denoise": (Denoise, COLOUR),
    "source model": (lambda: InstanceFCA(2, source_model=SourceModel()), GREY),
}
LAYERS = IMAGE_LAYERS | {
    "default, signals": (lambda: FCA(2), SIGNALS),
    "for_signals": (lambda: FCA.for_signals(2), SIGNALS),
    "instance, signals": (lambda: InstanceFCA(2), SIGNALS),
    "convolutive": (lambda: ConvolutiveFCA(2, 2000), SIGNALS),
}
MASKED = ["for_images", "patches", "instance", "source model", "instance, signals", "convolutive"]


@contextmanager
def no_waits():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def built(name, dtype=torch.float32):
    make, shape = LAYERS[name]
    return make().to(dtype), bursts(*shape).to(dtype)


def step(layer, x, **mask):
    """The output, the loss, and the gradients of the input and of every parameter."""
    x = x.detach().requires_grad_()
    y = layer(x, **mask)
    loss = layer.loss(y, **mask) if isinstance(layer, FCA) else y.sin().square().mean()
    return y, loss, *torch.autograd.grad(loss, [x, *layer.parameters()], materialize_grads=True)


def assert_near(found, expected, tolerance):
    for ours, truth in zip(found, expected, strict=True):
        assert ours.is_cuda
        assert (ours.cpu() - truth.cpu()).norm() <= tolerance * truth.norm().cpu() + 1e-9


def test_the_debug_mode_sees_a_wait():
    with pytest.raises(RuntimeError, match="synchroniz"), no_waits():
        torch.ones(1, device="cuda").item()


@pytest.mark.parametrize("name", LAYERS)
def test_values_and_gradients_are_those_of_the_cpu(name):
    layer, x = built(name, torch.float64)
    assert_near(step(copy.deepcopy(layer).cuda(), x.cuda()), step(layer, x), 1e-5)


@pytest.mark.parametrize("name", ["default", "for_images", "instance, colour", "source model"])
def test_tf32_and_autocast_leave_the_outputs_as_on_the_cpu(name):
    layer, x = built(name)
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cuda", torch.bfloat16):
            y = copy.deepcopy(layer).cuda()(x.cuda())
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_near([y], [layer(x)], 1e-4)


@pytest.mark.parametrize(
    ("name", "is_masked"), [(name, False) for name in LAYERS] + [(name, True) for name in MASKED]
)
def test_a_training_step_never_waits(name, is_masked):
    layer, x = (each.cuda() for each in built(name))
    valid = torch.arange(x.shape[-1], device="cuda") < 0.8 * x.shape[-1]
    mask = {"mask": valid.expand(len(x), *x.shape[2:][-2:])} if is_masked else {}
    step(layer, x, **mask)  # The libraries may wait while they start.
    with no_waits():
        found = step(layer, x, **mask)
    assert all(each.isfinite().all() for each in found)


@pytest.mark.parametrize("kind", ["blend", "rotation", "random"])
def test_mixing_and_the_error_estimate_never_wait(kind):
    mixer, sources = RandomMixing(kind, noise=2, jpeg=90), torch.rand(COLOUR, device="cuda")
    InstanceFCA(2).unmix(mixer(sources)[0])
    with no_waits():
        found = InstanceFCA(2).unmix(mixer(sources)[0])
    assert all(each.is_cuda for each in found)


@pytest.mark.parametrize("name", IMAGE_LAYERS)
def test_a_captured_training_step_equals_an_eager_one(name):
    layer, x = (each.cuda() for each in built(name))
    gain = torch.ones_like(x[0, 0], requires_grad=True)  # Some layers have no parameter.
    twin, twin_gain = copy.deepcopy((layer, gain))

    def trainer(layer, gain):
        parameters = [gain, *layer.parameters()]
        optimizer = torch.optim.SGD(parameters, 0.01)

        def train():
            optimizer.zero_grad()
            y = layer(x * gain)
            (layer.loss(y) if isinstance(layer, FCA) else y.sin().square().mean()).backward()
            optimizer.step()
            return y.detach()

        return train

    captured, eager = trainer(layer, gain), trainer(twin, twin_gain)
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        captured(), eager()
    with torch.cuda.graph(graph, stream=stream):
        y = captured()
    for _ in range(2):
        x.copy_(bursts(*x.shape))
        graph.replay()
        assert_near([y], [eager()], 1e-3)


def test_masked_steps_of_the_trainer_never_wait(photos):
    x = torch.tensordot(BLEND, photos[:2], 1)[None].float().pin_memory()
    mask = torch.ones_like(x[:, 0]).bool().pin_memory()

    class Watched(list):
        """Forbids waits from each pass's second batch to its last, once training has begun."""

        def __iter__(self):
            for number, item in enumerate(super().__iter__()):
                is_watched = len(trainer.history) == 1 and 0 < number < len(self) - 1
                torch.cuda.set_sync_debug_mode("error" if is_watched else "default")
                yield item

    trainer = Trainer(FCA.for_images(2).cuda(), max_epochs=2, tol=0, progress=False)
    with no_waits():
        torch.cuda.set_sync_debug_mode("default")
        assert len(trainer.fit(Watched([(x, mask)] * 4), mask=True)) == 2


def test_a_batch_is_separated_as_on_the_cpu(photos):
    sources = torch.stack([photos[:2], photos[2:], photos[1:3]])[..., :256, :256]
    z = (torch.einsum("ps,bshw->bphw", BLEND, sources) + 0.03 * torch.randn_like(sources)).float()
    found, expected = separate(z.cuda(), batched=True), separate(z, batched=True)
    assert_near([found.mixing, found.sources], [expected.mixing, expected.sources], 1e-3)
    assert max(error(BLEND, each.cpu()) for each in found.mixing) < 0.02
