"""The calls with no options, on ordinary input and on input that once misled the layers."""

import warnings

import pytest
import torch
from helpers import BLEND, ROOT, as_saved, error, mixed
from torch.nn.functional import pad

import torchfca
from torchfca import FCA, Trainer, factorize, separate
from torchfca._io import demo_data as samples
from torchfca.contrasts import Tiles
from torchfca.errors import FCAWarning, ModelMismatchWarning
from torchfca.nn import FrozenFCA, InstanceFCA, Whitening


@pytest.fixture
def blend(photos):
    return as_saved(torch.tensordot(BLEND, photos[:2], 1), noise=2)[None] / 255


@pytest.fixture(params=["photos", "colour", "voices", "free matrices", "uniform signals"])
def problem(request, blend, voices, generator):
    if request.param in ("photos", "colour"):
        return BLEND, blend if request.param == "photos" else blend.view(1, 2, 3, 96, 384)
    sources = {
        "voices": voices,
        "free matrices": samples.free_matrices(2, 100, 150, generator),
        "uniform signals": torch.rand(2, 20_000),
    }[request.param]
    mixing, z = mixed(sources)
    return mixing, z[None].float()


def descended(layer, batches, steps=200):
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        optimizer.zero_grad()
        layer.loss(layer(batches[step % len(batches)])).backward()
        optimizer.step()
        schedule.step()
    return layer


def test_the_default_layer_is_right_by_either_way(problem):
    mixing, x = problem
    for layer in (FCA(2).initialize(x), descended(FCA(2), [x], 150)):
        assert error(mixing, layer.eval().mixing.detach()) < 0.02
        variance, mean = torch.var_mean(layer(x)[0].flatten(1), 1, correction=0)
        assert (variance - 1).abs().max() < 1e-3 and mean.abs().max() < 1e-3


def test_small_batches_bring_no_chance_correlation_into_the_unmixing(blend):
    crops = blend[0].unfold(1, 96, 96).unfold(2, 96, 96).flatten(1, 2).transpose(0, 1)
    layer = descended(FCA(2), crops.split(2))
    for batch in crops.split(2):
        y = layer(batch)
        torch.testing.assert_close(y.var((0, 2, 3), correction=0), torch.ones(2))
        assert error(BLEND, layer.mixing.detach()) < 0.03
    loose = descended(FCA(2, hold_statistics=False), crops.split(2), 12)
    mixings = [loose(batch) is None or loose.mixing.detach() for batch in crops.split(2)]
    assert error(mixings[0], mixings[1]) > 0.05


@pytest.mark.parametrize("shape", [(), (5,), (300,), (1, 40), (3, 3), (9, 20), (4, 17, 17)])
def test_the_default_layer_takes_any_size(shape):
    layer, x = FCA(3), torch.randn(6, 3, *shape, requires_grad=True)
    layer.loss(layer(x)).backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in (x, *layer.parameters()))


def test_factorize_chooses_for_each_problem_and_says_so(photos, generator):
    z = as_saved(torch.tensordot(BLEND, photos[:2, :200, :300], 1), noise=2).double()
    mixing, free = mixed(samples.free_matrices(2, 200, 300, generator))
    results = [factorize(each) for each in (z, free, torch.stack([z, free]))]
    assert [result.method for result in results] == ["tiles", "kurtosis", "kurtosis, tiles"]
    assert error(BLEND, results[0]) < 0.02 and error(mixing, results[1]) < 0.01
    torch.testing.assert_close(results[2].mixing, torch.stack([r.mixing for r in results[:2]]))
    assert factorize(z, self_adjoint=False).method == factorize(z, solver="orthogonal").method


def test_a_config_with_no_options_follows_the_default_layer(cli, tmp_path):
    (tmp_path / "plain.yaml").write_text("data: {synthetic: photos, size: [96, 96]}\nepochs: 20")
    cli("train", tmp_path / "plain.yaml", "--out", tmp_path / "run")
    state = torch.load(tmp_path / "run/layer.pt")
    assert FCA(2).load_state_dict(state) and state["shear"].any()


CALLS = {
    "default": lambda x: FCA(2).initialize(x).mixing.detach(),
    "recommended": lambda x: (
        (FCA.for_signals if x.ndim == 3 else FCA.for_images)(2).initialize(x).mixing.detach()
    ),
    "instance": lambda x: InstanceFCA(2).unmix(x).mixing[0],
    "separate": lambda x: separate(x[0]).mixing,
}


def erased(x):
    x = x.clone()
    x[..., 40:150, 60:170] = x[..., 200:260, 250:380] = 0
    return x


def turned(x):
    rows, columns = torch.arange(x.shape[-2])[:, None], torch.arange(x.shape[-1])
    return x * ((rows + 0.4 * columns > 60) & (rows + 0.4 * columns < 380))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("fill", [erased, turned, lambda x: pad(x, (9, 9, 30, 30), value=1)])
def test_shared_fill_is_left_out(fill, call, blend):
    assert error(BLEND, call(fill(blend))) < 0.015


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("kind", ["drift", "hum"])
def test_drift_and_hum_are_left_out(kind, call, voices):
    mixing, z = mixed(voices)
    time = torch.arange(z.shape[1]) / 8000
    extra = 10 * time / time[-1] if kind == "drift" else 3 * (2 * torch.pi * 50 * time).sin()
    x = z + 0.01 * torch.randn_like(z) + torch.tensor([[1], [-0.6]]) * extra
    assert error(mixing, call(x[None].float())) < 0.005


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(("frequency", "noise"), [(0.04, 0.001), (0.04, 0.01), (2, 0.01)])
def test_a_tone_that_is_a_source_is_kept(frequency, noise, call, voices):
    mixing, z = mixed([voices[0], (torch.arange(voices.shape[1]) * frequency).sin()])
    assert error(mixing, call((z + noise * torch.randn_like(z))[None].float())) < 0.01


@pytest.mark.parametrize(
    "fit", [FCA.initialize, lambda layer, x: Trainer(layer, tol=0, max_epochs=1).fit(x)]
)
def test_unsuitable_data_get_a_warning_that_names_the_cause(fit, blend, voices, photos):
    sound = (BLEND @ voices)[None].float()
    for x, cause in ((blend, "register the images"), (sound, "ConvolutiveFCA")):
        with pytest.warns(ModelMismatchWarning, match=f"holds a copy.*{cause}"):
            fit(FCA(2), torch.stack([x[:, 0], x[:, 1].roll(2, -1)], 1))
    with pytest.warns(FCAWarning, match="the layer (may be wrong|is off)"):
        fit(FCA.for_images(2), blend[..., 20:52, 20:52])
    colours = photos[:3, None] * torch.tensor([1.0, 0.8, 0.5])[:, None, None]
    colours = torch.tensordot(
        torch.eye(3).double() + 0.4, colours + 0.1 * torch.randn_like(colours), 1
    )
    with pytest.warns(ModelMismatchWarning, match=r"pass x\[None\]"):
        fit(FCA(3), colours.float())


def test_the_name_of_the_tiles_and_their_class_have_one_floor(blend):
    losses = [
        FCA(2, contrast=contrast, embedding="differences", orthogonal=False).loss(blend)
        for contrast in ("tiles", Tiles(), Tiles(floor=1e-6))
    ]
    assert losses[0] == losses[1] != losses[2]


@pytest.mark.parametrize("shape", [(), (7,), (5, 5), (2, 5, 5)])
def test_the_frozen_layer_can_be_scripted_and_traced(shape):
    x = torch.randn(4, 3, *shape)
    for self_adjoint in {False, len(shape) > 1}:
        frozen = FrozenFCA(torch.randn(2, 3), torch.randn(3, 2), torch.randn(3), self_adjoint)
        with warnings.catch_warnings(action="ignore"):  # TorchScript is deprecated.
            scripted = torch.jit.script(frozen)
        for converted in (scripted, torch.fx.symbolic_trace(frozen)):
            torch.testing.assert_close(converted(x), frozen(x))


@pytest.mark.parametrize(
    ("kind", "methods"),
    [
        (FCA, "for_images for_signals freeze initialize inverse loss mixing unmixing"),
        (Whitening, ""),
        (torchfca.SoundResult, "apply rebuild"),
        (torchfca.evaluation.ImagePairs, ""),
    ],
)
def test_no_internal_method_is_public(kind, methods):
    base = torch.nn.Module if issubclass(kind, torch.nn.Module) else object
    names = set(dir(kind)) - set(dir(base)) - {"reset_parameters"}
    members = {name: getattr(kind, name) for name in names if not name.startswith("_")}
    found = [name for name, x in members.items() if callable(x) or isinstance(x, property)]
    assert sorted(found) == methods.split()


@pytest.fixture
def released():
    return torch.load(ROOT / "tests/stored/v7-layers/layers.pt", weights_only=True)


RELEASED = {
    "default": lambda: FCA(2),
    "kurtosis": lambda: FCA(2, contrast="kurtosis"),
    "unconstrained": lambda: FCA(2, embedding="differences", orthogonal=False),
    "images": lambda: FCA.for_images(2),
    "low rank": lambda: FCA(3),
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_state_dict_of_release_0_6_gives_the_same_outputs(name, released):
    layer, stored = RELEASED[name]().eval(), released[name]
    layer.load_state_dict(stored["state"])
    torch.testing.assert_close(layer(stored["x"]), stored["y"], atol=1e-3, rtol=1e-4)


def test_a_checkpoint_of_the_former_default_layer_resumes(released):
    trainer = Trainer(FCA(2), max_epochs=5, tol=0)
    trainer.load_state_dict(released["checkpoint"])
    with warnings.catch_warnings(action="ignore", category=FCAWarning):
        history = trainer.fit(released["default"]["x"])
    assert history[:3] == released["checkpoint"]["history"] and len(history) == 5
    assert trainer.layer.shear.any()


def test_a_run_of_the_former_default_config_resumes_as_the_papers_layer(cli, tmp_path):
    folder = ROOT / "tests/stored/v7-layers"
    (tmp_path / "checkpoint.pt").write_bytes((folder / "checkpoint.pt").read_bytes())
    assert "5 epochs" in cli(
        "train", folder / "plain.yaml", "epochs=5", "--out", tmp_path, "--resume"
    )
    assert "shear" not in torch.load(tmp_path / "layer.pt")


@pytest.mark.parametrize("seed", range(4))
def test_free_matrices_whose_neighbours_are_related_by_chance(seed):
    sources = samples.free_matrices(2, 60, 80, torch.Generator().manual_seed(seed))
    mixing, z = mixed(sources, channels=3)
    assert error(mixing, torchfca.separate(z, 2)) < 0.015
    assert torchfca.factorize(z, n_components=2).method == "kurtosis"
