"""torchfca apply"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from .._core.checks import check_count
from .._files.formats import TooFewChannelsError, open_mixtures
from .._files.mixtures import Mixtures
from .._files.report import Report
from .._files.sound.files import SoundFiles
from .._result import leave_out
from ..errors import InputError
from .arguments import read_options
from .results import finish, result_folder
from .sound import apply_filters
from .trained import fitted_by_layer


def run(arguments: Namespace) -> None:
    report = Report.load(arguments.report)
    if report.page is not None:
        raise InputError(
            f"{arguments.report} is of one sheet, and each lies differently; run torchfca separate "
            "--two-sided on the new scans"
        )
    without = [number - 1 for number in arguments.without or ()]
    if arguments.srgb is not None:
        report = replace(report, srgb=arguments.srgb)

    stem, given = "rebuilt" if without else "source", [arguments.report, *arguments.files]
    with result_folder(arguments.out, arguments.force, stem, given) as folder:
        if report.layer is None:
            mixtures = _open(arguments, report)
        else:
            options = replace(read_options(arguments, allow_nan=False), allow_unequal_lengths=False)
            mixtures = open_mixtures(arguments.files, options)
            report = fitted_by_layer(report, mixtures)
        for number in arguments.without or ():
            check_count(number, "--without", most=report.shape()[1])
        if report.filter is None:
            _apply_matrix(mixtures, report, without, folder)
        elif isinstance(mixtures, SoundFiles):
            apply_filters(mixtures, report, without, folder)
        else:
            raise InputError(f"{arguments.report} holds filters for sound; give sound files")
    print(f"{'rebuilt files' if without else 'sources'} in {arguments.out}")


def _open(arguments: Namespace, report: Report) -> Mixtures:
    """Reads the files as those of the report were read, where no flag says otherwise."""
    options = replace(read_options(arguments, allow_nan=report.masked), srgb=report.srgb)
    options = replace(
        options,
        decimal=options.decimal or report.reading.get("decimal"),
        header=report.reading.get("header") if options.header is None else options.header,
    )
    channels = report.shape()[0]
    wanted = (*report.channels, *(report.reading.get("columns") or ()))
    try:
        mixtures = open_mixtures(arguments.files, replace(options, expected_columns=wanted))
    except TooFewChannelsError:
        mixtures = None
    if mixtures is None or (mixtures.has_named_channels and len(mixtures.names) != channels):
        mixtures = open_mixtures(arguments.files, options)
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


def _apply_matrix(mixtures: Mixtures, report: Report, without: list[int], folder: Path) -> None:
    mixing, matrix = report.matrices()
    if isinstance(mixtures, SoundFiles):
        mixtures.equalize_lengths()
    if (motion := report.motion_matrices()) is not None:
        mixtures.align(motion)
        mixtures.notes.append("moved the images as in the report, into the frame of the first")
    mixtures.optics = report.optics()
    if without:
        # A channel that the fit left out passes through.
        matrix = leave_out(mixing, without) @ matrix + (mixing == 0).all(1).diag()
        mixtures.write_rebuilt(matrix, folder)
        finish(folder, mixtures, mixtures.preview_rebuilt(matrix), "rebuilt", report)
    else:
        mixtures.write_sources(matrix, folder, report.source_channels)
        finish(folder, mixtures, mixtures.preview_sources(matrix), "source", report)
