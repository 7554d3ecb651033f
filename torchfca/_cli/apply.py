"""torchfca apply"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

from .._core.checks import check_count
from .._data.formats import open_mixtures
from .._data.report import Report
from .._result import leave_out
from ..errors import InputError
from .arguments import read_options
from .results import finish, result_folder


def run(arguments: Namespace) -> None:
    report = Report.load(arguments.report)
    mixing, unmixing = report.matrices()
    for number in arguments.without or ():
        check_count(number, "--without", most=len(unmixing))
    if arguments.srgb is not None:
        report = replace(report, srgb=arguments.srgb)

    with result_folder(arguments.out, arguments.force, arguments.files) as folder:
        options = replace(read_options(arguments, allow_nan=report.masked), srgb=report.srgb)
        mixtures = open_mixtures(arguments.files, options)
        if len(mixtures.names) != len(mixing):
            raise InputError(
                f"{arguments.report} unmixes {len(mixing)} channels, but the files hold "
                f"{len(mixtures.names)}; give the same channels, in the same order"
            )
        if mixtures.names != report.channels and sorted(mixtures.names) == sorted(report.channels):
            raise InputError(
                f"the channels are out of order; give them as {', '.join(report.channels)}"
            )
        if (motion := report.motion_matrices()) is not None:
            mixtures.align(motion)
            mixtures.notes.append("moved the images as in the report, into the frame of the first")
        if arguments.without:
            projection = leave_out(mixing, [number - 1 for number in arguments.without]) @ unmixing
            mixtures.write_rebuilt(projection, folder)
            finish(folder, mixtures, projection, "rebuilt", report)
        else:
            mixtures.write_sources(unmixing, folder)
            finish(folder, mixtures, unmixing, "source", report)
    print(f"{'rebuilt files' if arguments.without else 'sources'} in {arguments.out}")
