"""`torchfca apply`: unmixes or rebuilds new files with a saved report or a known mixing."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.sampling import representative_pieces
from .._core.tensors import at_least_single
from .._io.formats import TooFewChannelsError, open_mixtures
from .._io.images.files import READ_AS_GREY
from .._io.mixtures import Mixtures
from .._io.options import ReadOptions
from .._io.report import Report, report_file
from .._io.sound.files import SoundFiles
from .._io.tables import mixing_table
from .._io.tables.mixing_table import MixingTable
from .._io.trained_model import TrainedModel
from .._result import leave_out
from .._separation import inputs
from .._separation.second_opinion import second_opinion
from ..errors import InputError
from . import denoising
from .arguments import read_options
from .known_mixing import report_of_table
from .result_folder import finish, result_folder
from .sound_filters import COMMAND_WORDING, apply_filters


def run(arguments: Namespace) -> None:
    arguments.report = report_file(arguments.report)
    saved: Report | MixingTable
    if arguments.report.suffix.lower() in mixing_table.SUFFIXES:
        saved = mixing_table.read_mixing(arguments.report, arguments.decimal)
    else:
        saved = _load_report(arguments)
    without = [number - 1 for number in arguments.without or ()]
    if arguments.denoise:
        denoising.refuse_options({"--without": without})

    stem, given = "rebuilt" if without else "source", [arguments.report, *arguments.files]
    with result_folder(arguments.out, arguments.force, stem, given) as folder:
        report, mixtures = _report_and_files(saved, arguments)
        if arguments.denoise:
            denoising.refuse_files(mixtures)
        for number in arguments.without or ():
            check_count(number, "--without", most=report.shape()[1])
        if report.filter is None:
            _apply_matrix(mixtures, report, without, arguments.denoise, folder)
        elif isinstance(mixtures, SoundFiles):
            apply_filters(mixtures, report, without, folder)
        else:
            raise InputError(f"{arguments.report} holds filters for sound; give sound files")
    print(f"{'rebuilt files' if without else 'sources'} in {arguments.out}")


def _load_report(arguments: Namespace) -> Report:
    report = Report.load(arguments.report)
    if report.page is not None:
        raise InputError(
            f"{arguments.report} is of one sheet, and each lies differently; run torchfca separate "
            "--two-sided on the new scans"
        )
    if arguments.denoise:
        denoising.refuse_options({"--align": report.motion, "--blur": report.blur})
    srgb = report.srgb if arguments.srgb is None else arguments.srgb
    # The noise is that of the earlier files.
    return replace(report, srgb=srgb, noise=None, denoised=False)


def _report_and_files(saved: Report | MixingTable, arguments: Namespace) -> tuple[Report, Mixtures]:
    """Opens the files, and gives the report that holds their matrices or filters."""
    options = read_options(arguments, allow_nan=False)
    if isinstance(saved, MixingTable):
        names = [name.removeprefix("'") for name in (*saved.row_names, *saved.column_names)]
        mixtures = _open_expecting(
            arguments, replace(options, min_channels=min(len(saved.weights), 2)), names, None
        )
        return report_of_table(saved, arguments.report, mixtures, arguments.rows), mixtures
    if saved.layer is None:
        return saved, _open(arguments, saved)
    mixtures = open_mixtures(arguments.files, replace(options, allow_unequal_lengths=False))
    return fitted_by_layer(saved, mixtures), mixtures


def _open_expecting(
    arguments: Namespace, options: ReadOptions, names: Sequence[str], channels: int | None
) -> Mixtures:
    """Opens the files, and takes the columns of these names if they give any, or so many."""
    try:
        mixtures = open_mixtures(arguments.files, replace(options, expected_columns=tuple(names)))
    except TooFewChannelsError:
        mixtures = None
    if mixtures is None or (
        mixtures.has_named_channels and channels not in (None, len(mixtures.names))
    ):
        return open_mixtures(arguments.files, options)
    return mixtures


def _open(arguments: Namespace, report: Report) -> Mixtures:
    """Opens the files with the reading options of the report, unless a flag overrides them."""
    options = replace(read_options(arguments, allow_nan=report.masked), srgb=report.srgb)
    options = replace(
        options,
        decimal=options.decimal or report.reading.get("decimal"),
        interleaved=options.interleaved or report.reading.get("interleaved"),
        header=report.reading.get("header") if options.header is None else options.header,
        # A matrix that was fitted to the luma of a colour holds only for that.
        false_colours=READ_AS_GREY not in report.notes,
    )
    channels = report.shape()[0]
    wanted = (*report.channels, *(report.reading.get("columns") or ()))
    mixtures = _open_expecting(arguments, options, wanted, channels)
    names, expected = mixtures.names, report.channels
    if len(names) != channels:
        raise InputError(
            f"{arguments.report} unmixes {channels} channels, but the files hold {len(names)}; "
            "give the same channels, in the same order"
        )
    if names != expected and sorted(names) == sorted(expected):
        raise InputError(f"the channels are out of order; give them as {', '.join(expected)}")
    if mixtures.has_named_channels and expected and names != expected and not options.columns:
        mixtures.warnings.append(
            f"the report is for {', '.join(expected)}, but was applied to {', '.join(names)}; if "
            "that is meant, say so with --columns"
        )
    return mixtures


def _apply_matrix(
    mixtures: Mixtures, report: Report, without: list[int], removes_noise: bool, folder: Path
) -> None:
    mixing, matrix = report.matrices()
    if isinstance(mixtures, SoundFiles):
        mixtures.equalize_lengths()
    if (motion := report.motion_matrices()) is not None:
        mixtures.align(motion)
        mixtures.notes.append("moved the images as in the report, into the frame of the first")
    mixtures.optics = report.optics()
    if without:
        if mixtures.holds_only_light(matrix):
            mixtures.has_baseline = False
            mixtures.notes.append("all sources start near black, so the mean light is removed too")
        # Only these sources are subtracted, so whatever no source explains passes through.
        matrix = torch.eye(len(mixing)) - (mixing - leave_out(mixing, without)) @ matrix
        mixtures.write_rebuilt(matrix, folder)
        finish(folder, mixtures, mixtures.preview_rebuilt(matrix), "rebuilt", report)
    else:
        report = denoising.with_noise(report, mixtures, removes_noise)
        mixtures.write_sources(matrix, folder, report.source_channels)
        finish(folder, mixtures, mixtures.preview_sources(matrix), "source", report)


def fitted_by_layer(run: Report, mixtures: Mixtures) -> Report:
    """Runs a trained source model on these files, and returns a report with its matrices."""
    assert run.layer is not None
    trained = TrainedModel.unpack(run.layer)
    z = inputs.read(at_least_single(mixtures.excerpt()), None)[0]
    kind = "sound" if z.ndim == 2 else "images"
    if kind != trained.kind:
        raise InputError(
            f"this run was trained on {trained.kind}, but {mixtures.paths[0]} is read as {kind}; "
            "train one on such files, or use torchfca separate"
        )
    with torch.no_grad():
        found = trained.layer(len(z), z).unmix(_as_one_sample(z))
    is_source = found.unmixing[0].any(1)
    if is_source.sum() < 2:
        raise InputError(
            "the files hold no more than one source; give at least 2 different mixtures"
        )
    if not is_source.all():
        mixtures.notes.append(f"the {len(z)} channels hold only {int(is_source.sum())} sources")
    mixing, converged = found.mixing[0, :, is_source], bool(found.converged)
    messages = [] if converged else ["the layer's solver did not converge; try torchfca separate"]
    return replace(
        run,
        mixing=mixing.tolist(),
        unmixing=found.unmixing[0, is_source].tolist(),
        converged=converged,
        warnings=[*messages, *_warnings_of_separate(z, mixing, mixtures)],
        layer=None,
    )


def _as_one_sample(z: Tensor) -> Tensor:
    """A bounded sample of the data as one grey image or signal, as the layer saw in training."""
    pieces = representative_pieces(z).mean(2)  # (p, pieces, H, W)
    return (pieces.flatten(1) if z.ndim == 2 else pieces.flatten(1, 2))[None]


def _warnings_of_separate(z: Tensor, mixing: Tensor, mixtures: Mixtures) -> list[str]:
    """The warnings of `separate` on the same files, since the layer has no diagnostics."""
    opinion = second_opinion(z, mixing)
    if opinion is None or opinion.diagnosis is None:
        return []
    wording = COMMAND_WORDING._replace(
        align="use torchfca separate --align",
        curves="use torchfca separate --curves",
        blur="use torchfca separate --blur",
        sound=COMMAND_WORDING.sound if mixtures.kind == "sound" else None,
    )
    # `separate` numbers its sources in another order.
    without_numbers = replace(opinion.result, source_errors=None)
    warning = opinion.diagnosis.warning(without_numbers, wording)
    return [f"`torchfca separate` warns that {warning}"]
