"""What real recordings need of `separate`: sources of mixed kinds, honesty, masks and alignment."""

import warnings

import numpy as np
import pytest
import scipy
import torch
from helpers import BLEND, as_saved, correlation, error, mixed, shots
from hypothesis import given
from hypothesis import strategies as st

from torchfca import separate
from torchfca._core import sampling
from torchfca._core.sampling import oversampling
from torchfca._io import demo_data as samples
from torchfca._separation import method_selection
from torchfca._separation.joint_terms import (
    MarginalTerm,
    NonStationaryTerm,
    SpectralTerm,
    band_coefficients,
)
from torchfca._separation.whitened_data import WhitenedData
from torchfca.errors import (
    FCAWarning,
    IdentifiabilityWarning,
    InputError,
    ModelMismatchWarning,
    RankWarning,
)


def hum(pole, length):
    return torch.from_numpy(scipy.signal.lfilter([1], [1, pole], torch.randn(length)))


def leaks(mixing, result):
    shares = (result.unmixing @ mixing).square()
    return (1 - shares.amax(1) / shares.sum(1)).sqrt()


def test_sources_of_mixed_kinds(voices, device):
    length = voices.shape[1]
    mixing, z = mixed([*voices, hum(-0.8, length), hum(0.3, length), *torch.rand(2, length)])
    result = separate(z.to(device))
    assert result.method == "joint" and error(mixing, result) < 0.04
    assert float(result.source_errors.norm()) == pytest.approx(result.error_estimate)
    assert 1 / 3 < result.error_estimate / error(mixing, result) < 3
    for method in ("tiles", "ica"):
        with pytest.warns(IdentifiabilityWarning):
            assert separate(z, method=method).method == method


def test_costly_methods_run_only_where_they_can_win(monkeypatch, photos, voices):
    monkeypatch.setattr(method_selection, "FreeMethod", None)
    separate(mixed([voices[0], hum(-0.8, 24_000), hum(0.3, 24_000)])[1])
    monkeypatch.setattr(method_selection, "JointMethod", None)
    assert {separate(mixed(x)[1]).method for x in (photos[:2], voices)} == {"tiles"}


def test_the_warning_names_the_reliable_sources(voices):
    mixing, z = mixed([*voices, *torch.randn(2, voices.shape[1])])
    with pytest.warns(IdentifiabilityWarning) as caught:
        result = separate(z)
    is_good = leaks(mixing, result) < 0.02
    assert is_good.sum() == 2 and torch.equal(result.source_errors < 0.05, is_good)
    listed = ", ".join(map(str, is_good.nonzero().flatten().tolist()))
    assert f"below 0.05: {listed} (counted" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_more_sources_than_channels_warn(photos, generator):
    mixing = torch.tensor([[1.0, 0.2, 0.7], [0.1, 1.0, 0.7]]).double()
    for sources in (photos[:3], samples.voices(3, 24_000, generator)):
        with pytest.warns(ModelMismatchWarning, match="more sources than channels"):
            assert separate(torch.tensordot(mixing, sources, 1)).error_estimate > 0.1


def test_stains_of_the_same_cells_warn():
    rng = np.random.default_rng(0)
    cells = scipy.ndimage.gaussian_filter(rng.normal(size=(256, 256)), 5) > 0.03
    labels, count = scipy.ndimage.label(cells)
    stains = rng.uniform(0.2, 1, (2, count + 1))[:, labels] * cells
    stains = scipy.ndimage.gaussian_filter(stains, (0, 1, 1))
    counts = rng.poisson(1000 * np.tensordot([[1, 0.15], [0.35, 1]], stains, 1) + 5)
    with pytest.warns(ModelMismatchWarning, match="dependent"):
        assert separate(counts).error_estimate > 0.1


def test_advice_fits_the_data(photos, voices):
    def advice(z):
        with pytest.warns(ModelMismatchWarning) as caught:
            separate(torch.stack([z[0], z[1].roll(7, -1)]))
        return str(caught[0].message)

    for_sound, for_images = advice(BLEND @ voices), advice(torch.tensordot(BLEND, photos[:2], 1))
    assert "separate_sound" in for_sound and "align" not in for_sound
    assert "align=True" in for_images and "sound" not in for_images


def test_flipped_images_warn_even_if_uncorrelated(photos):
    z = torch.tensordot(BLEND, photos[:2], 1)
    first, second = z[0], z[1].flip(0)
    ramp = torch.linspace(-1, 1, len(first)).double()[:, None].expand_as(first)
    second = second - ramp * (first * second).mean() / (first * ramp).mean()
    assert abs(correlation(first, second)) < 0.02
    with pytest.warns(ModelMismatchWarning, match="misaligned"):
        separate(torch.stack([first, second]))


PASSAGES = {
    "float32": lambda z: z.float(),
    "and back": lambda z: z.float().double(),
    "then scaled": lambda z: z.float().double() * 1e-6,
    "then filtered": lambda z: scipy.signal.lfilter([0.3], [1, -0.7], z.float().double()),
    "16 bits": lambda z: (z * 1000).round() * 0.0305,
    "float16": lambda z: z.half(),
}


@pytest.mark.parametrize("passage", PASSAGES.values(), ids=PASSAGES)
def test_rank_is_judged_at_the_datas_real_precision(passage, generator):
    z = mixed(samples.voices(5, 16_000, generator), channels=6)[1]
    z = passage(z - z.mean(0))
    with pytest.warns(RankWarning, match="rank 5"):
        result = separate(z)
    other = torch.as_tensor(z) + 1e-3 * float(z.std()) * torch.randn(z.shape)
    assert result.rebuild(other).std() < 1.1 * other.std()


@pytest.mark.parametrize(
    "residue",
    [
        lambda x: (1000 + x * 3e-5).float().double(),
        lambda x: x * 3 / 3.0000000000000004 - x + (x + 0.1 - 0.1 - x),
        lambda x: 1e-17 * torch.randn_like(x),
    ],
)
def test_a_channel_of_rounding_residue_is_constant(residue, voices):
    z = BLEND @ voices
    with pytest.raises(InputError, match="channel 2 is constant"):
        separate(torch.cat([z, residue(torch.randn_like(z[:1]))]))


def test_other_layouts_get_a_message(photos, generator, monkeypatch):
    z = mixed(samples.voices(8, 6 * 400, generator))[1]
    cube = mixed(photos[:3, :40, :48], channels=12)[1].movedim(0, -1)
    for array, guess in ((z.view(8, 6, 400).swapaxes(0, 1), "epochs"), (cube, "bands last")):
        with pytest.raises(ModelMismatchWarning, match=f"is read as.*{guess}"):
            separate(array)
    separate(mixed(photos[:3, :96, :64], channels=12)[1], 3)


MASKS = {
    "disc": lambda h, w: (
        torch.hypot(torch.arange(h)[:, None] - h / 2, torch.arange(w) - w / 2) < h / 2
    ),
    "scattered": lambda h, w: torch.rand(h, w) > 0.2,
    "half": lambda h, w: (torch.arange(w) < w // 2).expand(h, w),
}


@pytest.mark.parametrize("kind", ["photos", "voices"])
@pytest.mark.parametrize("make", MASKS.values(), ids=MASKS)
def test_a_mask_keeps_everything_else_out(kind, make, request):
    mixing, z = mixed(request.getfixturevalue(kind)[:2])
    mask = make(*z.shape[1:]) if z.ndim == 3 else make(120, 200).flatten()
    result = separate(z.where(mask, torch.nan), mask=mask)
    assert error(mixing, result) < 0.01
    assert torch.equal(result.sources.isfinite(), mask.expand_as(z))
    torch.testing.assert_close(result.sources[:, mask].var(1, correction=0), z.new_ones(2))
    loud = separate(z.where(mask, 1e6 * torch.randn_like(z)), mask=mask.numpy())
    hidden = np.ma.masked_array(z.numpy(), ~mask.expand_as(z).numpy())
    for other in (loud, separate(hidden), separate(list(hidden))):
        assert torch.equal(other.unmixing, result.unmixing)
    torch.testing.assert_close(result.apply(hidden), result.sources, equal_nan=True)


@pytest.mark.parametrize("method", ["joint", "ica", "free"])
def test_every_method_takes_a_mask_on_colour_images(method, photos):
    z = mixed(photos[:, :96, :128].view(2, 2, 96, 128))[1]
    mask = MASKS["disc"](96, 128)
    with warnings.catch_warnings(action="ignore", category=FCAWarning):
        results = [
            separate(z.where(mask, fill), mask=mask, method=method) for fill in (9, torch.nan)
        ]
    assert torch.equal(results[0].mixing, results[1].mixing) and results[0].mixing.isfinite().all()


@pytest.mark.parametrize(
    ("degrees", "scale", "shift"), [(0, 1, (3.4, -2.7)), (-9, 1.06, (12, 5.5))]
)
def test_aligning(degrees, scale, shift, photos, device):
    z, motion = shots(photos[:2], degrees, scale, shift)
    result = separate(z.to(device), align=True)
    assert error(BLEND, result) < 0.02 and result.sources.device == result.motion.device
    corners = torch.tensor([[0, 0, 1], [z.shape[1], z.shape[2], 1]]).double().T
    assert ((result.motion[1].cpu() - motion) @ corners).abs().max() < 0.15
    torch.testing.assert_close(result.apply(z.to(device)), result.sources)
    inner = (slice(None), slice(60, -60), slice(60, -60))
    assert correlation(result.rebuild().cpu()[inner], z[inner]) > 0.999
    torch.testing.assert_close(result.rebuild(z, keep_residual=True), z)


def test_aligning_three_colour_images_with_a_hole(photos):
    mixing = torch.tensor([[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.3, 0.1, 0.6]]).double()
    z = torch.tensordot(mixing, photos[:3], 1)
    z = torch.stack([z[0], z[1].roll((3, -5), (0, 1)), z[2].roll(6, 1)])[:, None, 10:200, 10:260]
    z, mask = torch.cat([z, z * 0.5], 1), torch.ones(190, 250, dtype=torch.bool)
    z[..., 50:70, 80:99], mask[50:70, 80:99] = torch.nan, False
    assert error(mixing, separate(z, mask=mask, align=True)) < 0.03


@given(st.sets(st.integers(0, 1)))
def test_keep_residual_takes_sources_away_and_nothing_else(voices, without):
    clean = mixed(voices[:, :8000], channels=4)[1]
    z = clean + 0.01 * torch.randn_like(clean) + torch.arange(4.0)[:, None]
    result = separate(z, 2)
    rebuilt = result.rebuild(z, without=without, keep_residual=True)
    torch.testing.assert_close(rebuilt.mean(1), z.mean(1))
    removed = result.mixing[:, list(without)] @ result.sources[list(without)]
    torch.testing.assert_close(z - rebuilt, removed - removed.mean(1, keepdim=True))
    with pytest.raises(InputError, match="pass the mixtures"):
        result.rebuild(keep_residual=True)


def test_a_share_of_the_variance(voices):
    z = mixed(voices, channels=5)[1] + 0.02 * torch.randn(5, voices.shape[1])
    assert [len(separate(z, share).sources) for share in (0.3, 0.98)] == [1, 2]


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (torch.randn(2, 100), {"mask": torch.ones(99)}, "one value for each"),
        (torch.randn(2, 100), {"mask": torch.rand(100)}, "True and False"),
        (torch.randn(2, 100), {"mask": torch.arange(100) < 5}, "leaves only 5"),
        (torch.randn(2, 100).log(), {"mask": torch.arange(100) < 50}, "make the mask False"),
        (torch.randn(2, 100), {"align": True}, "needs real images"),
        (torch.randn(2, 100), {"n_components": 1.5}, "fraction below 1"),
    ],
)
def test_bad_input(z, options, message):
    with pytest.raises(InputError, match=message):
        separate(z, **options)


def test_matrices_with_gaussian_entries_are_spared_the_search_for_tails(generator, monkeypatch):
    mixing, z = mixed(samples.free_matrices(3, 200, 300, generator))
    monkeypatch.delitem(method_selection.METHODS, "ica")
    result = separate(z)
    assert result.method == "free" and error(mixing, result) < 0.01


def test_a_few_flat_tiles_give_an_exact_answer():
    sources = torch.randn(2, 320, 320).double() * torch.rand(2, 20, 1).repeat_interleave(16, 1)
    sources[0, 40:49, 40:49] = sources[1, 200:209, 80:89] = 1.0
    mixing, z = mixed(sources)
    assert error(mixing, separate(z)) < 2e-5


@pytest.mark.parametrize("seed", range(6))
def test_discrete_sources_with_no_kurtosis_are_not_left_half_turned(seed):
    draws = torch.randint(6, (2, 150, 150), generator=torch.Generator().manual_seed(seed))
    mixing, z = mixed((draws == 0).double() - (draws == 1).double(), seed=seed)
    assert error(mixing, separate(z)) < 0.01


def test_a_sine_and_a_sawtooth_of_nearly_one_pitch_are_told_apart():
    time = torch.arange(8000, dtype=torch.float64) / 8000
    sine, sawtooth = (2 * torch.pi * 165.3 * time + 1).sin(), (166.3 * time + 0.5 / torch.pi) % 1
    mixing, z = mixed([sine, sawtooth])
    assert error(mixing, separate(z, method="tiles")) < 1e-3


def test_the_derivatives_of_the_tails_are_those_of_their_entropy():
    white = samples.standardized([torch.rand(4000), torch.randn(4000) ** 3])[:, None, None]
    tails, weights = MarginalTerm(WhitenedData(white, torch.zeros(2, 2))), torch.eye(2).double()
    tails.adapt(weights)
    tails.coefficients = tails.coefficients.double()
    step = 1e-4 * (1 - weights)
    before, here, after = (tails(weights + sign * step) for sign in (-1, 0, 1))
    derivatives = (after.entropies - before.entropies) / 2e-4
    bends = (after.entropies - 2 * here.entropies + before.entropies) / 1e-8
    torch.testing.assert_close(here.derivatives.flip(1).diag(), derivatives, atol=1e-5, rtol=1e-4)
    torch.testing.assert_close(here.curvature.flip(1).diag(), bends, atol=0, rtol=1e-3)


@pytest.mark.parametrize("kind", [SpectralTerm, NonStationaryTerm])
def test_the_slopes_of_the_gaussian_terms_are_autograds(kind, voices):
    white = (BLEND @ voices)[:, None, None]
    term = kind(band_coefficients(WhitenedData(white, torch.zeros(2, 2))))
    weights = torch.eye(2, dtype=torch.float64, requires_grad=True)
    local = term(weights)
    torch.testing.assert_close(
        local.derivatives, torch.autograd.grad(local.entropies.sum(), weights)[0]
    )
    torch.testing.assert_close(
        term(weights.detach(), by_part=True).derivatives.sum(0), local.derivatives
    )


@pytest.mark.filterwarnings("ignore::torchfca.errors.FCAWarning")
def test_a_finest_scale_that_is_far_off_does_not_blind_the_coarser_ones(photos):
    crops = photos[:, 32:288, :384].unfold(1, 128, 128).unfold(2, 128, 128).flatten(1, 2)
    pairs = [torch.stack(pair) for pair in zip(crops[0], crops[2], strict=True)]
    for pair in pairs:
        pair = pair / pair.std((1, 2), keepdim=True)
        z = as_saved(torch.tensordot(BLEND, pair, 1), quality=50)
        assert error(BLEND, separate(z, method="tiles")) < 0.1


def test_an_average_reference_in_single_precision_costs_a_source():
    generator = torch.Generator().manual_seed(0)
    z = (
        samples.gaussian(24, 24, generator=generator) @ samples.voices(24, 8000, generator)
    ).float()
    referenced = (z - z.mean(0)).double()
    with pytest.warns(FCAWarning) as caught:
        assert len(separate(referenced).sources) == 23
    assert "rank 23" in str(caught[0].message)


@pytest.mark.parametrize("factor", [1, 4, 10])
def test_oversampled_signals_are_thinned_to_their_band(factor):
    noise = np.random.default_rng(0).laplace(size=(2, 20_000))
    white = torch.from_numpy(scipy.signal.resample(noise, factor * 20_000, axis=1))
    assert factor / 2.5 <= oversampling(white) <= max(0.7 * factor, 1)
    assert oversampling(torch.from_numpy(noise.cumsum(1))) == 1


def test_chunks_change_neither_the_answer_nor_its_errors(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    z = samples.gaussian(4, 4, generator=generator) @ samples.voices(4, 32_832, generator)
    whole = separate(z, method="joint")
    monkeypatch.setattr(sampling, "_CHUNK_ENTRIES", 1)
    chunked = separate(z, method="joint")
    torch.testing.assert_close(chunked.unmixing, whole.unmixing, atol=0.01, rtol=0.01)
    torch.testing.assert_close(chunked.source_errors, whole.source_errors, atol=0, rtol=0.1)
