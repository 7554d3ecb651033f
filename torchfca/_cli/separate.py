"""torchfca separate"""

from __future__ import annotations

import warnings
from argparse import Namespace
from pathlib import Path

from .._core.devices import resolve_device
from .._core.tensors import at_least_single, mix
from .._data.formats import open_mixtures, read_mask
from .._data.mixtures import Mixtures
from .._data.report import Report
from .._data.sound import SoundFiles
from .._separation import inputs, unmix
from .._statistics.whitening import ConstantChannelError
from ..errors import FCAWarning, InputError
from .arguments import read_options
from .results import finish, result_folder
from .sound import CALLER, separate_with_filters, survey_for_filters


def run(arguments: Namespace) -> None:
    with result_folder(arguments.out, arguments.force, arguments.files) as folder:
        mixtures = open_mixtures(
            arguments.files, read_options(arguments, arguments.mask is not None)
        )
        if isinstance(mixtures, SoundFiles) and (survey := survey_for_filters(mixtures, arguments)):
            how = separate_with_filters(mixtures, survey, arguments.model, folder)
        elif arguments.model == "room":
            raise InputError(f"--model room is for sound, not {mixtures.kind}; leave it out")
        else:
            how = _separate_with_matrix(mixtures, arguments, folder)
        count = len(list(folder.glob("source_*")))
    print(f"{count} source(s) in {arguments.out}, {how}")


def _separate_with_matrix(mixtures: Mixtures, arguments: Namespace, folder: Path) -> str:
    report = _fit(mixtures, arguments)
    unmixing = report.matrices()[1]
    if (motion := report.motion_matrices()) is not None:
        mixtures.align(motion)
    mixtures.write_sources(unmixing, folder)
    finish(folder, mixtures, mix(unmixing, mixtures.preview()), "source", report)
    return f"by the {report.method} method, with an estimated error of {report.error_estimate:.2g}"


def _fit(mixtures: Mixtures, arguments: Namespace) -> Report:
    device = resolve_device(arguments.device)
    mask = None if arguments.mask is None else read_mask(arguments.mask)
    z = at_least_single(mixtures.excerpt() if mask is None else mixtures.load()).to(device)
    caller = CALLER._replace(
        align="add --align" if len(mixtures.paths) > 1 else None,
        sound=CALLER.sound if mixtures.kind == "sound" else None,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FCAWarning)
        try:
            z, mask = inputs.read(z, mask)
            inputs.check_layout(z, mask)
            result, doubt = unmix(
                z, arguments.components, arguments.method, mask=mask, align=arguments.align
            )
            if doubt is not None:
                warnings.warn(doubt.warning(result, caller), stacklevel=1)
        except ConstantChannelError as error:
            name = mixtures.names[error.channel]
            raise InputError(f"{name} is constant and holds no source; leave it out") from error
        except InputError as error:
            raise InputError(
                f"cannot unmix {', '.join(map(str, mixtures.paths))}: {error}"
            ) from error
    return Report(
        mixing=result.mixing.tolist(),
        unmixing=result.unmixing.tolist(),
        method=result.method,
        converged=bool(result.converged),
        error_estimate=result.error_estimate,
        warnings=[str(each.message) for each in caught if issubclass(each.category, FCAWarning)],
        srgb=bool(arguments.srgb),
        source_errors=None if result.source_errors is None else result.source_errors.tolist(),
        motion=None if result.motion is None else result.motion.tolist(),
        masked=mask is not None,
    )
