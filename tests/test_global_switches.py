"""No global setting of PyTorch changes what a call returns."""

from contextlib import contextmanager

import pytest
import torch
from helpers import Operations, mixed
from scipy import ndimage

import torchfca
from torchfca import FCA, Trainer, factorize, separate
from torchfca._io import demo_data as samples
from torchfca.evaluation import ImagePairs
from torchfca.nn import InstanceFCA, SourceModel


@contextmanager
def setting(read, write, value):
    before = read()
    write(value)
    try:
        yield
    finally:
        write(before)


def products(precision):
    read, write = torch.get_float32_matmul_precision, torch.set_float32_matmul_precision
    return setting(read, write, precision)


SWITCHES = {
    "float64": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "bfloat16": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.bfloat16),
    "device": lambda: torch.device("meta"),
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "deterministic": lambda: setting(
        torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms, True
    ),
    "one thread": lambda: setting(torch.get_num_threads, torch.set_num_threads, 1),
}


@pytest.fixture(scope="module")
def every_call(photos, voices):
    images = torch.nn.functional.pad(mixed(photos[:2, :96, :96])[1].float(), (20,) * 4)
    sound = mixed(voices[:, :6000])[1].float()
    light = photos[:2, :160, :160] - photos.min()
    behind = torch.from_numpy(ndimage.gaussian_filter(light.flip(0), 1.5, axes=(1, 2)))
    shots = (light + 0.4 * behind).sqrt().float()
    advised = InstanceFCA(2, source_model=SourceModel(4))
    pairs = ImagePairs(samples.photo_paths()[0].parent, 1)

    def call():
        result = separate(images)
        layer = FCA(2, embedding="stft", orthogonal=False, device="cpu", dtype=torch.float32)
        layer.reset_parameters()
        Trainer(layer, max_epochs=1, tol=0).fit(sound)
        batch = images[None].requires_grad_()
        sources = InstanceFCA(2)(batch)
        return [
            result.apply(images),
            result.rebuild(without=[0]),
            separate(sound).mixing,
            separate(sound, method="joint", mask=sound[0] < 2).mixing,
            separate(images[:, 20:-20, 20:-20], align=True).mixing,
            separate(shots, curves=True, blur=True).rebuild(without=[0]),
            advised(batch, mask=batch[:, 0] != 0),
            factorize(images, "entropy", embedding="dct").mixing,
            factorize(sound, embedding="rectangular").mixing,
            torchfca.patch_bases(images[0], size=2, n_patches=500).sources,
            torchfca.freeness(*images),
            torchfca.unmixing_error(result.mixing, result.mixing.flip(0)),
            pairs[0].mixtures,
            layer.freeze().inverse(layer(sound[None])),
            layer.mixing,
            sources,
        ]

    return call, call()


@pytest.mark.parametrize("switch", SWITCHES.values(), ids=SWITCHES)
def test_results_are_the_same(switch, every_call):
    if switch is SWITCHES["device"] and torch.__version__ < "2.7":
        pytest.skip("its Adam counts steps on the default device, and meta holds no count")
    call, expected = every_call
    with switch():
        found = call()
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


def test_no_product_is_rounded_and_no_operation_is_one_that_cuda_cannot_repeat(every_call):
    with products("high"), Operations() as seen:
        every_call[0]()
        assert torch.get_float32_matmul_precision() == "high"
    assert seen.precisions == {"highest"}
    assert "sort" in seen.names and not seen.names & {"median", "kthvalue", "cumsum", "bincount"}


def test_a_compiled_layer_avoids_tf32():
    seen = Operations()

    def watched(graph, _):
        def run(*inputs):
            with seen:
                return graph(*inputs)

        return run

    with products("high"):
        y = torch.compile(FCA(2), fullgraph=True, backend=watched)(torch.randn(2, 2, 5, 5))
    assert "bmm" in seen.names and not seen.precisions and y.dtype == torch.float32


def test_a_source_models_convolutions_run_without_tf32():
    seen, layer = [], torchfca.nn.InstanceFCA(2, source_model=torchfca.nn.SourceModel())
    layer.source_model.register_forward_hook(
        lambda *_: seen.append(torch.backends.cudnn.allow_tf32)
    )
    layer(torch.randn(1, 2, 16, 16))
    assert seen == [False, False] and torch.backends.cudnn.allow_tf32
