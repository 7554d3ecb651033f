"""torchfca apply"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from .._core.checks import check_count
from .._core.tensors import mix
from .._data.formats import open_mixtures
from .._data.mixtures import Mixtures
from .._data.report import Report
from .._data.sound import SoundFiles
from .._result import leave_out
from ..errors import InputError
from .arguments import read_options
from .results import finish, result_folder
from .sound import apply_filters


def run(arguments: Namespace) -> None:
    report = Report.load(arguments.report)
    channels, count = report.shape()
    for number in arguments.without or ():
        check_count(number, "--without", most=count)
    without = [number - 1 for number in arguments.without or ()]
    if arguments.srgb is not None:
        report = replace(report, srgb=arguments.srgb)

    with result_folder(arguments.out, arguments.force, arguments.files) as folder:
        options = replace(read_options(arguments, allow_nan=report.masked), srgb=report.srgb)
        mixtures = open_mixtures(arguments.files, options)
        if len(mixtures.names) != channels:
            raise InputError(
                f"{arguments.report} unmixes {channels} channels, but the files hold "
                f"{len(mixtures.names)}; give the same channels, in the same order"
            )
        if mixtures.names != report.channels and sorted(mixtures.names) == sorted(report.channels):
            raise InputError(
                f"the channels are out of order; give them as {', '.join(report.channels)}"
            )
        if report.filter is None:
            _apply_matrix(mixtures, report, without, folder)
        elif isinstance(mixtures, SoundFiles):
            apply_filters(mixtures, report, without, folder)
        else:
            raise InputError(f"{arguments.report} holds filters for sound; give sound files")
    print(f"{'rebuilt files' if without else 'sources'} in {arguments.out}")


def _apply_matrix(mixtures: Mixtures, report: Report, without: list[int], folder: Path) -> None:
    mixing, matrix = report.matrices()
    if isinstance(mixtures, SoundFiles):
        mixtures.equalize_lengths()
    if (motion := report.motion_matrices()) is not None:
        mixtures.align(motion)
        mixtures.notes.append("moved the images as in the report, into the frame of the first")
    if without:
        matrix = leave_out(mixing, without) @ matrix
        mixtures.write_rebuilt(matrix, folder)
    else:
        mixtures.write_sources(matrix, folder)
    finish(
        folder,
        mixtures,
        mix(matrix, mixtures.preview()),
        "rebuilt" if without else "source",
        report,
    )
