"""The commands and their flags."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._io.options import ReadOptions
from .._names import SEPARATION_METHODS

EXPERIMENTS = (
    "self-adjoint", "rectangular", "denoising", "size", "waveforms", "speech", "images",
    "sub-matrices", "patches",
)  # fmt: skip

METHODS = (
    "fca-kurtosis", "ica-kurtosis", "fca-entropy", "fca-log-det", "ica-negentropy",
    "patch-kurtosis", "patch-entropy", "patch-log-det",
    "fca-layer", "separate", "separate-denoised", "instance",
    "fastica", "fastica-binned", "picard", "picard-differences", "picard-binned",
)  # fmt: skip


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchfca: error: {message}; see `{self.prog} --help`\n")


def parse(argv: Sequence[str] | None) -> Namespace:
    parser = _build_parser()
    # argparse takes positional arguments only in one run, but users put flags between them.
    arguments, rest = parser.parse_known_args(argv)
    if rest and not any(word.startswith("-") for word in rest):
        if "overrides" in arguments:
            arguments.overrides = [*arguments.overrides, *rest]
            return arguments
        if "files" in arguments:
            arguments.files = [*arguments.files, *map(Path, rest)]
            return arguments
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return arguments


def _build_parser() -> ArgumentParser:
    parser = _Parser(prog="torchfca", description="Unmix images, sounds and matrices.")
    parser.add_argument(
        "--version", action="version", version=f"torchfca {__version__}", help="print the version"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for declare in (_separate, _apply, _demo, _train, _evaluate, _reproduce):
        summary = declare.__doc__
        declare(commands.add_parser(declare.__name__[1:], help=summary, description=summary))
    return parser


def read_options(arguments: Namespace, allow_nan: bool) -> ReadOptions:
    given: dict[str, Any] = vars(arguments) | {
        "allow_nan": allow_nan,
        "allow_unequal_lengths": True,
    }
    return ReadOptions(
        **{field.name: given.get(field.name, field.default) for field in fields(ReadOptions)}
    )


def _count_or_fraction(text: str) -> int | float:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a whole number nor a fraction") from None


def _separate(parser: ArgumentParser) -> None:
    """unmix files into their sources"""
    _add_input(parser)
    _add_output(parser)
    _add_lossless(parser)
    _add_denoise(parser)
    add = parser.add_argument
    add("--save-mixing", action="store_true", help="also write mixing.csv, which `apply` takes")
    add(
        "--components",
        type=_count_or_fraction,
        metavar="S",
        help="how many sources, or a fraction of the variance; in sound they are counted "
        "by default, and may outnumber the channels",
    )
    add(
        "--method",
        default="auto",
        choices=SEPARATION_METHODS,
        help="the property that separates the sources: non-stationarity (tiles), non-Gaussianity "
        "(ica), both and the spectrum (joint), or the singular values (free); auto, the default, "
        "chooses by the data",
    )
    add(
        "--model",
        default="auto",
        choices=("auto", "instantaneous", "room"),
        help="for sound: instantaneous mixing, or convolutive (room); by default the better fit",
    )
    add(
        "--reference",
        default="auto",
        choices=("auto", "first", "own"),
        help="for sound: write each source as the first microphone hears it, or one track for each "
        "close microphone, with its own talker; by default the channels' levels decide",
    )
    add(
        "--units",
        default="stretched",
        choices=("stretched", "input"),
        help="stretched, the default, rescales each output; input keeps the units of the "
        "channel that a source dominates, in channel order, and prints the leaks",
    )
    add("--align", action="store_true", help="register every image to the first")
    add(
        "--curves",
        action="store_true",
        help="also fit a tone curve for each channel, as a camera or a saturating amplifier has",
    )
    add("--blur", action="store_true", help="allow blurred leakage, as through glass")
    add(
        "--two-sided",
        action="store_true",
        help="the files are both sides of a page, as scanned; remove the show-through",
    )
    add("--mask", type=Path, metavar="FILE", help="fit only where this is white, or not 0")
    add("--device", default="cpu", help="where to fit: cpu (the default), cuda, cuda:N or auto")


def _apply(parser: ArgumentParser) -> None:
    """unmix files with a saved report or a known mixing, or rebuild them without some sources"""
    parser.add_argument(
        "report",
        type=Path,
        help="the folder or the report.json of a separation or training; or a CSV file of the "
        "mixing, with a row for each channel and a column for each source",
    )
    parser.add_argument(
        "--rows", choices=("channels", "sources"), help="what each row of a known mixing is"
    )
    _add_input(parser)
    _add_output(parser)
    _add_lossless(parser)
    _add_denoise(parser)
    parser.add_argument(
        "--without", type=int, nargs="+", metavar="N", help="subtract source_N from the files"
    )


def _demo(parser: ArgumentParser) -> None:
    """mix two photographs, and two voices in a room; unmix them, and draw the outcome"""
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write; default: a new folder, demo"
    )
    parser.add_argument("--force", action="store_true", help="replace an earlier result")


def _train(parser: ArgumentParser) -> None:
    """learn one mixing, or a source model from clean examples, as a config file says"""
    add = parser.add_argument
    add("config", type=Path, help="a YAML file of settings, as in configs/")
    add(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="settings that replace the config's, such as optimizer.lr=0.01",
    )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="where to write; default: the config's `out`, or runs/NAME",
    )
    add("--resume", action="store_true", help="go on from the checkpoint, if there is one")
    add(
        "--force", action="store_true", help="replace an earlier run, once the new one has finished"
    )


def _evaluate(parser: ArgumentParser) -> None:
    """compare methods on random pairs of images, as the paper does on Caltech-256"""
    add = parser.add_argument
    add("root", type=Path, help="Caltech-256, a part of it, or any folder of images")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="where to write; a run there is resumed, or extended to more pairs",
    )
    add("--config", type=Path, help="a YAML file with the settings below")
    add(
        "--pairs",
        type=count_or_all,
        help="how many to draw, or all: each image once; default: 1000",
    )
    add("--batch-size", type=int, help="pairs that are solved together; default: 32 with --size")
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help=f"which to compare: {', '.join(METHODS)}, or your own as [LABEL=]module:function; "
        "default: all of ours that are installed",
    )
    add("--baseline", metavar="NAME", help="the method to compare with; default: separate")
    add(
        "--mixing",
        choices=("rotation", "blend", "random"),
        help="the paper's rotation (the default), or a new blend or random matrix for each pair",
    )
    add("--n-sources", type=int, metavar="S", help="how many images to mix; default: 2")
    add("--color", action="store_true", default=None, help="mix the images in colour")
    add("--size", type=int, metavar="SIDE", help="resize each image's central square to this side")
    add(
        "--noise",
        type=float,
        metavar="LEVELS",
        help="save the mixtures in 8 bits, with this much noise",
    )
    add("--jpeg", type=int, metavar="QUALITY", help="save the mixtures as JPEG, from 1 to 100")
    add(
        "--layer",
        metavar="RUN",
        help="also score the source model that `torchfca train` saved here, and the plain layer",
    )
    add(
        "--held-out",
        action="store_true",
        default=None,
        help="leave out the images that the --layer was trained on",
    )
    add("--seed", type=int, help="seeds the pairs and their mixing; default: 0")
    add("--device", help="where to compute: auto (the default), cpu, cuda or cuda:N")
    add("--workers", type=int, help="processes that load images; default: 0")
    add("--download", action="store_true", help="fetch Caltech-256 (1.2 GB) into the root")


def count_or_all(text: str) -> int | str:
    return text if text == "all" else int(text)


def _reproduce(parser: ArgumentParser) -> None:
    """rerun one of the paper's experiments, beside its published figures"""
    add = parser.add_argument
    add(
        "name",
        choices=(*EXPERIMENTS, "all"),
        metavar="NAME",
        help=f"the experiment: {', '.join(EXPERIMENTS)}, or all",
    )
    add("files", type=Path, nargs="*", metavar="FILE", help="your own sources, where it takes any")
    add("--out", type=Path, metavar="DIR", help="where to write; default: runs/NAME")
    add("--force", action="store_true", help="replace an earlier result")
    add(
        "--trials",
        type=int,
        default=20,
        help="random draws to average; default: 20, where the paper takes 200",
    )
    add(
        "--size",
        type=int,
        default=800,
        help="rows of the random matrices; default: 800, as in the paper",
    )
    add("--seed", type=int, default=0, help="seeds the random draws; default: 0")


def _add_output(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    parser.add_argument("--force", action="store_true", help="replace an earlier result")


def _add_denoise(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--denoise", action="store_true", help="for images and stacks: remove the sources' noise"
    )


def _add_lossless(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--lossless", action="store_true", help="write sound from MP3, Ogg or Opus as 24-bit FLAC"
    )


def _add_input(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="images, sound, arrays or tables"
    )
    add = parser.add_argument_group("reading").add_argument
    add("--crop", action="store_true", help="cut unequal sizes to their common part")
    add(
        "--srgb",
        action=BooleanOptionalAction,
        help="undo the exact sRGB curve; for a camera's own, see --curves",
    )
    add(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="the channels of a table or an archive, by name or by number from 1",
    )
    add(
        "--interleaved",
        type=int,
        metavar="N",
        help="the pages of a TIFF show this many channels in turn",
    )
    add(
        "--header",
        action=BooleanOptionalAction,
        help="whether a table's first row of numbers holds headings, if unclear",
    )
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="a table's decimal mark, . or , if unclear",
    )
    for kind, where in (("pixels", "an image"), ("samples", "a file"), ("channels", "all files")):
        limit = getattr(ReadOptions, f"max_{kind}")
        add(
            f"--max-{kind}",
            type=int,
            default=limit,
            metavar="N",
            help=f"refuse more {kind} than this in {where}; default: {limit:,}",
        )


def say(level: str, message: object) -> None:
    print(f"torchfca: {level}: {' '.join(str(message).splitlines())}", file=sys.stderr)
