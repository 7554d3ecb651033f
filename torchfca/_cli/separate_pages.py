"""`torchfca separate --two-sided`: removes show-through from both sides of a page."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from .._imaging.show_through import clean_page
from .._io.formats import open_side
from .._io.report import Report
from ..errors import InputError
from .arguments import read_options
from .result_folder import write_overview_and_report

# Well-cleaned pages have a `remaining` below 0.2. Above this, a quarter or more is truly left.
_MAX_REMAINING = 0.55


def separate_sides(arguments: Namespace, folder: Path) -> str:
    """Cleans both sides, and returns a description for the command's last line."""
    _check_flags(arguments)
    options = read_options(arguments, allow_nan=False)
    files = [open_side(path, options) for path in arguments.files]
    page = clean_page(*(each.images[0] for each in files))
    scans = {f"{n}: {each.paths[0].name}": each.preview()[0] for n, each in enumerate(files, 1)}
    sides = {}
    for number, (each, side) in enumerate(zip(files, page.sides, strict=True), 1):
        brightest = each.images.max()
        each.images = side[None]
        sides[f"source {number}"] = each.preview()[0].clamp(max=brightest)
        each.write_as_read(folder / f"source_{number}")

    report = Report(
        mixing=[],
        unmixing=[],
        method="two-sided",
        converged=True,
        notes=[note for each in files for note in each.notes],
        channels=[each.paths[0].name for each in files],
        page={
            "leaks": list(page.leaks),
            "motion": None if page.motion is None else page.motion.tolist(),
        },
    )
    if page.motion is None:
        warning = (
            "no show-through was found, so both sides are written as they were; check that they "
            "are of one sheet, unmirrored, at one resolution, and rotated by less than 3°"
        )
        report = replace(report, warnings=[warning])
    elif page.remaining > _MAX_REMAINING:
        warning = (
            "little of the show-through was removed, as happens if the paper is curled or "
            "photographed at an angle; press the page flat, and scan it or shoot it from above"
        )
        report = replace(report, warnings=[warning])
    write_overview_and_report(folder, scans, sides, report)
    if page.motion is None:
        return "unchanged"
    if page.remaining > _MAX_REMAINING:
        return "with much of their show-through left"
    return "with show-through of {:.0%} removed from the front and {:.0%} from the back".format(
        *page.leaks
    )


def _check_flags(arguments: Namespace) -> None:
    if len(arguments.files) != 2:
        raise InputError(
            f"--two-sided takes a front and a back, not {len(arguments.files)} file(s)"
        )
    clashes = {
        "--components": arguments.components not in (None, 2),
        "--method": arguments.method != "auto",
        "--model": arguments.model != "auto",
        "--mask": arguments.mask is not None,
        "--crop": arguments.crop,
        "--save-mixing": arguments.save_mixing,
        "--device": arguments.device not in ("cpu", "auto"),
    }
    for flag, is_given in clashes.items():
        if is_given:
            raise InputError(
                f"--two-sided has a model of its own, which takes no {flag}; leave it out"
            )
