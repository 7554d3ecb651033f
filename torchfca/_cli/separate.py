"""`torchfca separate`: unmixes files into their sources."""

from __future__ import annotations

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from .._core.devices import resolve_device
from .._core.tensors import at_least_single
from .._fca.rank import without_constant_channels
from .._io.formats import open_mixtures, read_mask
from .._io.mixtures import Mixtures
from .._io.report import Report
from .._io.report_sections import pack_blur, pack_curves
from .._io.sound.files import SoundFiles
from .._result import Result
from .._separation import inputs
from .._separation.diagnostics.diagnosis import Diagnosis
from .._separation.separate import Options, unmix
from ..errors import FCAWarning, InputError
from . import denoising
from .arguments import read_options
from .known_mixing import MIXING_FILE, own_channels, save_mixing
from .result_folder import finish, result_folder
from .separate_pages import separate_sides
from .sound_filters import COMMAND_WORDING, analysis_for_filters, separate_with_filters

# The report keeps these, so that `apply` reads new files in the same way.
_READING_FLAGS = ("columns", "decimal", "header", "interleaved")


def run(arguments: Namespace) -> None:
    given = [*arguments.files, *filter(None, [arguments.mask])]
    if arguments.denoise:
        flags = {"--align": arguments.align, "--blur": arguments.blur}
        denoising.refuse_options(flags | {"--two-sided": arguments.two_sided})
    others = [MIXING_FILE] if arguments.save_mixing else []
    with result_folder(arguments.out, arguments.force, "source", given, others) as folder:
        how = (separate_sides if arguments.two_sided else _separate)(arguments, folder)
        count = len({path.stem for path in folder.glob("source_*")})
    print(f"{count} source(s) in {arguments.out}, {how}")


def _separate(arguments: Namespace, folder: Path) -> str:
    """Separates the files, and returns a description for the command's last line."""
    mixtures = open_mixtures(arguments.files, read_options(arguments, arguments.mask is not None))
    if arguments.denoise:
        denoising.refuse_files(mixtures)
    if isinstance(mixtures, SoundFiles) and (analysis := analysis_for_filters(mixtures, arguments)):
        if arguments.save_mixing:
            raise InputError(
                "this sound needs filters, so --save-mixing has no matrix to write; leave it out, "
                "or add --model instantaneous"
            )
        return separate_with_filters(mixtures, analysis, arguments, folder)
    if arguments.model == "room":
        raise InputError(f"--model room is for sound, not {mixtures.kind}; leave it out")
    if arguments.reference == "own":
        raise InputError(f"--reference own is for sound, not {mixtures.kind}; leave it out")
    return _separate_with_matrix(mixtures, arguments, folder)


def _separate_with_matrix(mixtures: Mixtures, arguments: Namespace, folder: Path) -> str:
    report = _fit(mixtures, arguments)
    unmixing = report.matrices()[1]
    if (motion := report.motion_matrices()) is not None:
        mixtures.align(motion)
    mixtures.optics = report.optics()
    report = denoising.with_noise(
        report, mixtures, arguments.denoise, resolve_device(arguments.device)
    )
    if arguments.save_mixing:
        save_mixing(report, mixtures, folder)
    mixtures.write_sources(unmixing, folder, report.source_channels)
    finish(folder, mixtures, mixtures.preview_sources(unmixing), "source", report)
    how = f"by the {report.method} method, with an estimated error of {report.error_estimate:.2g}"
    return f"{how}\n{leak_table(report.leaks, mixtures.names)}" if report.leaks else how


def _fit(mixtures: Mixtures, arguments: Namespace) -> Report:
    mask = None if arguments.mask is None else read_mask(arguments.mask)
    excerpt = mixtures.excerpt(keeps_frame=mask is not None or arguments.align)
    z = at_least_single(excerpt).to(resolve_device(arguments.device))
    wording = COMMAND_WORDING._replace(
        align="add --align" if len(mixtures.paths) > 1 else None,
        sound=COMMAND_WORDING.sound if mixtures.kind == "sound" else None,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FCAWarning)
        try:
            z, mask = inputs.read(z, mask, allows_gaps=mixtures.has_gaps)
            inputs.check_layout(z, mask)
            result, diagnosis, live = _unmix_live(z, mask, mixtures, arguments)
        except InputError as error:
            files = ", ".join(map(str, mixtures.paths))
            raise InputError(f"cannot unmix {files}: {error}") from error
        channels = None
        if arguments.units == "input":
            result, places = in_input_units(result)
            channels = [live[place] for place in places]
        if diagnosis is not None:
            warnings.warn(diagnosis.warning(result, wording), stacklevel=1)
    for name, found in (("curves", result.curves), ("blur", result.blur)):
        if getattr(arguments, name) and found is None:
            mixtures.notes.append(f"found no {name} to undo, or none that helps")
    result = _with_all_channels(result, live, len(z))
    mixing, estimate, curves, blur = (
        result.mixing.tolist(),
        result.error_estimate,
        result.curves,
        result.blur,
    )
    # Only the result of a batch has these types.
    assert not (isinstance(estimate, Tensor) or isinstance(curves, list) or isinstance(blur, list))
    return Report(
        mixing=mixing,
        unmixing=result.unmixing.tolist(),
        method=result.method,
        converged=bool(result.converged),
        error_estimate=estimate,
        warnings=[str(each.message) for each in caught if issubclass(each.category, FCAWarning)],
        srgb=bool(arguments.srgb),
        source_errors=None if result.source_errors is None else result.source_errors.tolist(),
        motion=None if result.motion is None else result.motion.tolist(),
        masked=mask is not None,
        source_channels=channels,
        leaks=None if channels is None else leaks(mixing, channels, mixtures.scales),
        reading={name: getattr(arguments, name) for name in _READING_FLAGS},
        curves=pack_curves(curves, live, len(z)),
        blur=pack_blur(blur, live, len(z)),
    )


def _with_all_channels(result: Result, live: list[int], count: int) -> Result:
    """Gives each channel that was left out zero weights and the identity as its motion."""
    placing, motion = torch.eye(count).to(result.mixing)[live], result.motion
    if motion is not None:
        still = torch.eye(2, 3).to(motion).repeat(count, 1, 1)
        still[live] = motion
        motion = still
    mixing, unmixing = placing.T @ result.mixing, result.unmixing @ placing
    return replace(result, mixing=mixing, unmixing=unmixing, motion=motion)


def _unmix_live(
    z: Tensor, mask: Tensor | None, mixtures: Mixtures, arguments: Namespace
) -> tuple[Result, Diagnosis | None, list[int]]:
    """Unmixes without the constant channels, and also returns the indices of the others."""

    def fit(live: list[int]) -> tuple[Result, Diagnosis | None]:
        if len(live) < min(2, len(z)):
            constant = ", ".join(name for k, name in enumerate(mixtures.names) if k not in live)
            raise InputError(
                f"{constant} is constant, which leaves one channel; give at least 2 mixtures"
            )
        corrections = arguments.align, arguments.curves, arguments.blur
        options = Options(arguments.components, arguments.method, None, *corrections)
        return unmix(z if len(live) == len(z) else z[live], options, mask)

    (result, diagnosis), live = without_constant_channels(fit, len(z))
    for channel, name in enumerate(mixtures.names):
        if channel not in live:
            mixtures.notes.append(f"left out {name}, which is constant")
    return result, diagnosis, live


def in_input_units(result: Result) -> tuple[Result, list[int]]:
    """Scales each source to the channel that it dominates.

    Returns the result and those channels.
    """
    channel_of_each = own_channels(result.mixing)
    order = sorted(range(len(channel_of_each)), key=channel_of_each.__getitem__)
    channels = sorted(channel_of_each)
    gains, errors = result.mixing[channels, order], result.source_errors
    return replace(
        result,
        mixing=result.mixing[:, order] / gains,
        unmixing=result.unmixing[order] * gains[:, None],
        source_errors=None if errors is None else errors[order],
    ), channels


def leaks(mixing: list[list[float]], channels: list[int], scales: list[float]) -> list[list[float]]:
    """The mixing in units of the stored values, which differ if the files have different types."""
    return [
        [weight * scale / scales[channel] for weight, channel in zip(row, channels, strict=True)]
        for row, scale in zip(mixing, scales, strict=True)
    ]


def leak_table(matrix: list[list[float]], names: list[str]) -> str:
    width = max(map(len, names))
    lines = ["".ljust(width) + "".join(f"source_{n + 1}".rjust(11) for n in range(len(matrix[0])))]
    for name, row in zip(names, matrix, strict=True):
        lines.append(name.ljust(width) + "".join(f"{weight:11.4g}" for weight in row))
    return "\n".join(["leaks, as the part of each source in each channel:", *lines])
