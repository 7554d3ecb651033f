"""Tone curves and blur, and the warnings that name them."""

import json
import pickle
import warnings

import numpy as np
import pytest
import torch
from helpers import BLEND, correlation, report
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from torchfca import separate
from torchfca._imaging.blur import Blur
from torchfca._imaging.tone_curves import Curves
from torchfca.errors import FCAWarning, InputError, ModelMismatchWarning


@pytest.fixture(scope="module")
def light(photos):
    """Four photographs, from 0 to 1."""
    low, high = photos.amin((1, 2), keepdim=True), photos.amax((1, 2), keepdim=True)
    return (photos - low) / (high - low)


def saved(values):
    return (255 * values + 0.4 * torch.randn_like(values)).round().clamp(0, 255).float()


def toned(values, gammas=(0.45, 0.6, 0.5), contrast=0.0):
    x = torch.stack([channel.clamp(0, 1) ** g for channel, g in zip(values, gammas, strict=False)])
    return x + contrast * (3 * x**2 - 2 * x**3 - x)


def blurred(x, width):
    return torch.from_numpy(ndimage.gaussian_filter(x.numpy(), width, axes=(-2, -1)))


def with_blurred_leaks(sources, width=1.6):
    others = (sources.sum(0) - sources) / (len(sources) - 1)
    return 0.7 * sources + 0.3 * blurred(others, width)


def decibels(true, found):
    """The worst source's signal-to-noise ratio."""
    shares = [max(correlation(source, each) ** 2 for each in found) for source in true]
    return min(10 * np.log10(share / (1 - share)) for share in shares)


def quietly(z, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FCAWarning)
        return separate(z, **options)


@pytest.mark.parametrize("contrast", [0.0, 0.8])
def test_curves_are_named_found_and_undone(contrast, light, device):
    z = saved(toned(torch.tensordot(BLEND, light[:2], 1), contrast=contrast)).to(device)
    with pytest.warns(ModelMismatchWarning, match="curves=True"):
        plain = separate(z)
    result = separate(z, curves=True)
    assert decibels(light[:2], result.sources.cpu()) > decibels(light[:2], plain.sources.cpu()) + 10
    assert plain.error_estimate > 0.05 > result.error_estimate
    torch.testing.assert_close(result.rebuild(), z, atol=0.05, rtol=0)
    torch.testing.assert_close(pickle.loads(pickle.dumps(result)).apply(z), result.sources)


@pytest.mark.parametrize("option", ["curves", "blur"])
def test_where_there_is_nothing_to_undo_nothing_changes(option, light):
    z = saved(torch.tensordot(BLEND, light[2:], 1))
    result = separate(z, **{option: True})
    assert result.curves is result.blur is None
    torch.testing.assert_close(result.sources, separate(z).sources)


def test_curves_of_three_channels_in_colour(light):
    sources = torch.stack([light[:3], light[:3] ** 1.5], 1)
    mixing = torch.full((3, 3), 0.2, dtype=torch.float64).fill_diagonal_(0.6)
    z = saved(toned(torch.tensordot(mixing, sources, 1)))
    assert (
        decibels(sources, quietly(z, curves=True).sources)
        > decibels(sources, quietly(z).sources) + 8
    )


def test_clipped_samples_are_left_out(light):
    z = saved(toned(1.3 * torch.tensordot(BLEND, light[:2], 1)))
    result = separate(z, curves=True)
    assert torch.equal(result.mask, (z < 255).all(0) & result.mask) and not result.mask.all()
    assert decibels(light[:2, result.mask], result.sources[:, result.mask]) > 25


def test_a_saturating_amplifier(voices, cli, tmp_path):
    import soundfile  # The tests on a card run without it.

    z = (0.35 * BLEND @ voices).tanh() / 2
    result = quietly(z, curves=True)
    assert decibels(voices, result.sources) > decibels(voices, quietly(z).sources) + 10
    soundfile.write(tmp_path / "in.wav", z.T, 8000, "FLOAT")
    cli("separate", tmp_path / "in.wav", "--curves", "--out", tmp_path / "out")
    found = [soundfile.read(tmp_path / f"out/source_{n}.wav")[0] for n in (1, 2)]
    assert decibels(voices, found) == pytest.approx(decibels(voices, result.sources), abs=1)
    cli("separate", tmp_path / "in.wav", "--blur", "--out", tmp_path / "no", fails="for images")


@pytest.mark.parametrize("count", [2, 3])
def test_a_blurred_leak_is_named_found_and_undone(count, light, device):
    z = saved(with_blurred_leaks(light[:count])).to(device)
    with pytest.warns(ModelMismatchWarning, match="blur=True"):
        plain = separate(z)
    result = separate(z, blur=True)
    before, after = (decibels(light[:count], each.sources.cpu()) for each in (plain, result))
    assert after > max(before + 4, 28)
    torch.testing.assert_close(result.rebuild(), z, atol=0.05, rtol=0)
    assert result.apply(z[:, :50, :70]).shape == (count, 50, 70)


def test_unequal_focus(light):
    sharp = torch.tensordot(BLEND, light[2:], 1)
    z = saved(torch.stack([sharp[0], blurred(sharp[1], 1.5)]))
    as_in_their_own = torch.stack([light[2], blurred(light[3], 1.5)])
    before, after = (decibels(as_in_their_own, quietly(z, blur=b).sources) for b in (False, True))
    assert after > before + 5


def test_curves_blur_a_mask_and_motion_together(light):
    z = saved(toned(with_blurred_leaks(light[:2])))
    z[1] = z[1].roll((3, -2), (0, 1))
    mask = torch.ones(288, 384, dtype=torch.bool)
    mask[100:140, 60:200] = False
    z = z.masked_fill(~mask, torch.nan)
    result = quietly(z, curves=True, blur=True, align=True, mask=mask)
    inside = result.mask
    assert result.curves is not None and result.blur is not None
    assert decibels(light[:2, inside], result.sources[:, inside]) > 20
    torch.testing.assert_close(result.apply(z), result.sources, equal_nan=True)


def test_curves_and_blur_on_images_of_low_contrast(light):
    z = toned(0.4 + 0.6 * with_blurred_leaks(light[:2])).float()
    blur_alone, both = (quietly(z, blur=True, curves=curves).sources for curves in (False, True))
    assert decibels(light[:2], both) > decibels(light[:2], blur_alone) + 3


def test_rebuilding_without_a_source_keeps_the_cameras_tones(light):
    z = saved(toned(with_blurred_leaks(light[:2])))
    result = quietly(z, curves=True, blur=True)
    second = int(correlation(result.sources[1], light[1]) > 0.9)
    expected = 255 * toned(0.7 * light[:1] + 0.3 * light[1].mean())[0]
    found = result.rebuild(z, without=[second], keep_residual=True)[0]
    assert (found - expected).abs().mean() < (z[0] - expected).abs().mean() / 5
    alone = 255 * toned(0.7 * light[:1])[0]
    assert (result.rebuild(without=[second])[0] - alone).abs().mean() < (
        z[0] - alone
    ).abs().mean() / 3


def test_a_large_image_is_fitted_on_crops(light):
    sources = light[:2].repeat(1, 5, 4)
    with pytest.warns(ModelMismatchWarning, match="curves=True"):
        separate(saved(toned(torch.tensordot(BLEND, sources, 1))))
    result = quietly(saved(toned(with_blurred_leaks(sources))), curves=True, blur=True)
    assert decibels(sources, result.sources) > 22


@given(st.lists(st.floats(0.01, 5), min_size=2, max_size=6), st.floats(-3, 9))
def test_a_curve_is_undone_inside_and_beyond_its_range(rises, value):
    table = torch.tensor([0, *rises], dtype=torch.float64).cumsum(0)[None]
    curves = Curves(table.new_tensor([1.0]), table.new_tensor([4.0]), table)
    stored = table.new_tensor([[value, 2.2]])
    assert curves.linearized(stored)[0, 1] == pytest.approx(
        np.interp(2.2, np.linspace(1, 4, table.shape[1]), table[0])
    )
    torch.testing.assert_close(curves.restored(curves.linearized(stored)), stored)


def test_a_known_blur_is_scipys_filter(light):
    leaks = torch.tensor([[0, 0.3], [0.3, 0]], dtype=torch.float64)[..., None] / 0.7
    sharp = 0.7 * light[:2] + 0.3 * light[:2].flip(0)
    found = Blur(leaks, (1.6,)).restored(sharp)
    torch.testing.assert_close(found, with_blurred_leaks(light[:2]), atol=3e-4, rtol=0)


def test_the_command_stores_repeats_and_undoes_them(light, cli, tmp_path):
    files = [tmp_path / "a.png", tmp_path / "b.png"]
    z = saved(toned(with_blurred_leaks(light[:2]), (0.5, 0.5)))
    for pixels, path in zip(z.byte().numpy(), files, strict=True):
        Image.fromarray(pixels).save(path)
    assert "add --" in cli("separate", *files, "--out", tmp_path / "plain")
    cli("separate", *files, "--curves", "--blur", "--out", tmp_path / "out")
    stored = tmp_path / "out/report.json"
    cli("apply", stored, *files, "--out", tmp_path / "again")
    cli("apply", stored, *files, "--without", 1, "--out", tmp_path / "less")

    def read(folder, stem):
        return np.stack(
            [np.array(Image.open(tmp_path / folder / f"{stem}_{n}.png")) for n in (1, 2)]
        )

    np.testing.assert_array_equal(read("out", "source"), read("again", "source"))
    # They have the camera's tones, and not those of linear light.
    assert decibels(light[:2].sqrt(), read("out", "source")) > decibels(
        light[:2], read("out", "source")
    )
    assert max(correlation(read("less", "rebuilt")[0], x.sqrt()) for x in light[:2]) > 0.97
    content = report(tmp_path / "out")
    assert content["version"] > 3
    content["curves"]["light"][0][5] = -1
    stored.write_text(json.dumps(content))
    cli("apply", stored, *files, "--out", tmp_path / "no", fails="curves are damaged")


@pytest.mark.parametrize("shape", [(2, 12, 12), (2, 40), (2, 3, 300), (2, 1, 200)])
def test_too_little_data_for_curves_gives_the_plain_answer(shape):
    z = torch.rand(shape).cumsum(-1)
    assert quietly(z, curves=True, blur=shape[1] in (3, 12)).sources.isfinite().all()


def test_faint_images_are_not_offered_as_the_reliable_ones(light):
    sources = torch.cat([light[:1], light[:1].sqrt() + 0.3 * light[1:2], light[2:3]])
    z = torch.tensordot(torch.rand(6, 3).double() + torch.eye(6, 3), sources, 1)
    with pytest.warns(FCAWarning, match=r"3, 4, 5 \(counted from 0\) are too faint"):
        separate(z + 0.003 * torch.randn_like(z))
    # In a dim channel, the noise is a large part.
    dim = torch.tensor([1, 1, 1, 1, 0.02, 0.02]).double()[:, None, None]
    with pytest.warns(FCAWarning, match=r"3, 4, 5 \(counted from 0\) are too faint"):
        separate(dim * z + 0.003 * torch.randn_like(z))


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (torch.randn(2, 500), {"blur": True}, "separate_sound"),
        (torch.randn(2, 500, dtype=torch.complex64), {"curves": True}, "real channels"),
        (torch.randn(3, 40, 40), {"blur": True, "n_components": 2}, "source of its own"),
    ],
)
def test_bad_input(z, options, message):
    with pytest.raises(InputError, match=message):
        separate(z, **options)
