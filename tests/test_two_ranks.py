"""What must hold across two processes. One launch runs every check, since starting takes longest.

Each check runs up to its `yield` alone, and from there on with the other process.
"""

import copy

import torch
from helpers import two_ranks
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torchfca import FCA, Trainer
from torchfca._core.devices import process_group
from torchfca.nn import ConvolutiveFCA, InstanceFCA, SourceModel

UNCONSTRAINED = {"embedding": "differences", "orthogonal": False}


def own_share():
    return slice(distributed.get_rank(), None, 2)


def the_layers_before_the_whitening_train_as_in_one_process():
    def fit(share, **options):
        torch.manual_seed(0)
        x = torch.randn(5, 3, 8, 9, dtype=torch.float64) ** 3
        layer = FCA(4, 2, **options)
        model = nn.Sequential(nn.Conv2d(3, 4, 3, bias=False), nn.Tanh(), layer).double()
        optimizer = torch.optim.SGD(model.parameters(), 0.05)
        batches = [x[share], x[:1][share]]  # The shares are unequal, and then one is empty.
        Trainer(model, optimizer=optimizer, max_epochs=5, tol=0).fit(batches)
        return model.state_dict()

    alone = [fit(slice(None), **options) for options in ({}, UNCONSTRAINED)]
    yield
    assert_close([fit(own_share(), **options) for options in ({}, UNCONSTRAINED)], alone)


def a_task_trains_as_in_one_process():
    def fit(share):
        torch.manual_seed(0)
        x = (torch.randn(6, 2, 42, 42, dtype=torch.float64) ** 3).cumsum(1)
        model = nn.Sequential(FCA.for_images(2), nn.Conv2d(2, 1, 1)).double()
        history = Trainer(
            model,
            inputs=lambda batch: batch["x"],
            task_loss=lambda y, batch: (y[:, 0] - batch["x"][:, 0]).square().mean(),
            optimizer=torch.optim.SGD(model.parameters(), 0.001),
            max_epochs=3,
        ).fit([{"x": x[share]}])
        return model.state_dict(), history

    alone = fit(slice(None))
    yield
    assert_close(fit([slice(4), slice(4, 6)][distributed.get_rank()]), alone)


def accumulated_shares_equal_one_batch():
    def fit(model, batches, **options):
        return Trainer(
            model,
            task_loss=lambda output, batch: nn.functional.cross_entropy(output, batch[1]),
            optimizer=torch.optim.SGD(model.parameters(), 0.1),
            max_epochs=2,
            max_grad_norm=0.5,
            **options,
        ).fit(batches, validation=batches)[-1]

    torch.manual_seed(0)
    x, y = torch.randn(9, 2, 8, 8) ** 3, torch.randint(3, (9,))
    alone = nn.Sequential(InstanceFCA(2), nn.Flatten(), nn.Linear(128, 3))
    shared = copy.deepcopy(alone)
    expected = fit(alone, (x, y))
    yield
    own = list(zip(*(each[own_share()].split(3) for each in (x, y)), strict=True))
    assert_close(fit(shared, own, accumulate=2), expected, atol=1e-4, rtol=1e-4)
    assert_close(shared.state_dict(), alone.state_dict(), atol=1e-5, rtol=1e-4)


def the_convolutive_layer_has_the_gradient_of_the_whole_batch():
    yield
    torch.manual_seed(0)
    x = torch.randn(2, 2, 4000).double() * torch.rand(2, 2, 40).repeat_interleave(100, 2)
    model = nn.Conv2d(2, 2, 3, padding=1).double()
    layer = ConvolutiveFCA(2, 1000, source_model=model)
    alone, shared = copy.deepcopy(layer), DistributedDataParallel(layer)
    for _ in range(2):
        alone(x).abs().mean().backward()
        shared(x[own_share()]).abs().mean().backward()
    assert_close(model.weight.grad, alone.source_model.weight.grad)


def a_seed_each_and_no_shared_buffers_train_one_model():
    yield
    torch.manual_seed(distributed.get_rank())
    x = torch.randn(4, 3, 32, 32) ** 3
    layers = [
        FCA(3, contrast="kurtosis"),
        FCA(3, sync=True),
        FCA(3, hold_statistics=False, **UNCONSTRAINED).initialize(x),
        InstanceFCA(3, source_model=SourceModel(4)),
    ]
    probe = torch.randn(4, 3, 32, 32, generator=torch.Generator().manual_seed(9)) ** 3
    for layer in layers:
        model = DistributedDataParallel(layer, broadcast_buffers=False)
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        for _ in range(3):
            optimizer.zero_grad()
            model(x).abs().mean().backward()
            optimizer.step()
        outputs = [torch.empty_like(x), torch.empty_like(x)]
        distributed.all_gather(outputs, layer(probe).detach())
        assert_close(*outputs)


def fsdp2_takes_bfloat16_parameters():
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    yield
    mesh = distributed.init_device_mesh("cpu", (2,))
    torch.manual_seed(0)
    share = (torch.randn(6, 2, 13, 13) ** 3)[own_share()]
    for options in ({}, UNCONSTRAINED):
        model = nn.Sequential(nn.Conv2d(2, 2, 1), FCA(2, sync=True, **options))
        expected = copy.deepcopy(model)(share)
        for part in (model[1], model):
            fully_shard(part, mesh=mesh, mp_policy=MixedPrecisionPolicy(param_dtype=torch.bfloat16))
        y = model(share)
        model[1].loss(y).backward()
        assert_close(y.float(), expected, atol=0.1, rtol=0.05)
        assert all(each.grad.full_tensor().isfinite().all() for each in model.parameters())
        assert_close(model[1].freeze().mixing, model[1].eval().mixing)


CHECKS = [
    the_layers_before_the_whitening_train_as_in_one_process,
    a_task_trains_as_in_one_process,
    accumulated_shares_equal_one_batch,
    the_convolutive_layer_has_the_gradient_of_the_whole_batch,
    a_seed_each_and_no_shared_buffers_train_one_model,
]
if torch.__version__ >= "2.8":  # An older FSDP2 does not run on a CPU.
    CHECKS.append(fsdp2_takes_bfloat16_parameters)


def test_every_check_holds_in_both_processes():
    assert two_ranks(__file__).split() == 2 * [check.__name__ for check in CHECKS]


if __name__ == "__main__":
    running = [check() for check in CHECKS]
    for check in running:
        next(check)
    with process_group(torch.device("cpu")):
        for check in running:
            assert list(check) == []
            print(check.__name__)
