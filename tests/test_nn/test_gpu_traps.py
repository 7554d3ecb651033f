"""Operations and shapes that are known to fail on CUDA, which are watched for on the CPU."""

from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchfca._core.linalg import eigh
from torchfca.nn import FCA, ConvolutiveFCA, InstanceFCA


class Calls(TorchDispatchMode):
    """Keeps the arguments of the operations whose name holds this word."""

    def __init__(self, word):
        super().__init__()
        self.word, self.arguments = word, []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if self.word in str(operation):
            self.arguments.append(arguments)
        return operation(*arguments, **(options or {}))


def layer_loss(layer, x):
    return layer.loss(layer(x))


def test_no_padded_average_pooling_is_differentiated():
    """The meta device takes the branches of a GPU, where the CPU pools by sums of slices."""
    images, sound = (torch.rand(each, device="meta") for each in [(2, 2, 3, 64, 64), (1, 2, 3000)])
    for layer, x in [(InstanceFCA(2), images), (ConvolutiveFCA(2, 2000), sound)]:
        with Calls("avg_pool2d_backward") as calls:
            layer(x.requires_grad_()).square().mean().backward()
        paddings = [arguments[4] for arguments in calls.arguments]
        assert paddings and not any(map(any, paddings))
    with Calls("avg_pool2d") as calls:  # The loss of this layer pools nothing.
        layer_loss(FCA.for_images(2).to("meta"), images).backward()
    assert not calls.arguments


@pytest.mark.parametrize(("count", "side"), [(16_384, 3), (300, 128)])
def test_eigh_gets_batches_of_a_bounded_size_on_cuda(count, side):
    roots = torch.randn(2, count // 2, side, side)
    matrices = roots @ roots.mT
    with mock.patch.object(torch.Tensor, "is_cuda", True), Calls("linalg_eigh") as calls:
        values, vectors = eigh(matrices)
    batches = [arguments[0] for arguments in calls.arguments]
    assert sum(map(len, batches)) == count
    assert all(len(batch) <= 1024 and batch.nbytes <= 1 << 25 for batch in batches)
    torch.testing.assert_close(
        vectors * values[..., None, :] @ vectors.mT, matrices, atol=1e-3, rtol=0
    )
