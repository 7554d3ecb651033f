"""`torchfca separate` and `apply` for convolutive and underdetermined mixtures of sound."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .._audio.analysis import RecordingAnalysis, has_delays
from .._audio.checks import MAX_MICROPHONES
from .._audio.close_microphones import MAX_TRAVEL_SECONDS
from .._audio.convolutive import MIN_SECONDS
from .._audio.diagnostics import sameness_warnings
from .._audio.model_selection import fit_sound, is_exactly_one_matrix, is_one_matrix
from .._audio.result import SoundFilter
from .._audio.separate_sound import why_unfit
from .._audio.stream import Stream
from .._core.devices import resolve_device
from .._io.report import Report
from .._io.report_sections import pack_filter, unpack_filter
from .._io.sound.files import SoundFiles
from .._separation.diagnostics.diagnosis import Wording
from ..errors import InputError
from .result_folder import finish

# Stored filters still fit recorders whose offset has changed by less than this.
_SLACK_SECONDS = 0.01
COMMAND_WORDING = Wording(
    first_source=1,
    align=None,
    sound="add --model room",
    n_sources="--components",
    curves="add --curves",
    blur="add --blur, or for a page --two-sided",
    reference="--reference",
)


def analysis_for_filters(files: SoundFiles, arguments: Namespace) -> RecordingAnalysis | None:
    """The recording's analysis if it needs filters, or None if one matrix suits it or the flags."""
    count, stream = arguments.components, files.stream(resolve_device(arguments.device))
    flags = {
        "--mask": arguments.mask is not None,
        "--align": arguments.align,
        "--curves": arguments.curves,
        "--blur": arguments.blur,
        f"--method {arguments.method}": arguments.method != "auto",
        f"--components {count}": isinstance(count, float) or count == 0,
    }
    clashes = (f"{flag} does not suit it; leave that out" for flag, given in flags.items() if given)
    obstacle = next(clashes, None) or why_unfit(stream, files.rate, count)
    channels = len(stream.lengths)
    is_demanded = (
        arguments.model == "room" or arguments.reference == "own" or (count or 0) > channels
    )
    if obstacle and is_demanded:
        raise InputError(f"cannot fit a room, or more sources than channels: {obstacle}")
    if channels > MAX_MICROPHONES and arguments.model == "auto" and not any(flags.values()):
        _refuse_a_large_array(stream, files.rate)
    analysis = None if obstacle else RecordingAnalysis(stream, files.rate, count or "auto")
    if analysis and analysis.has_separate_recorders:
        return analysis
    if analysis and _reference(analysis, arguments) == "own":
        return analysis
    files.equalize_lengths()
    if analysis and (is_demanded or not is_one_matrix(analysis, arguments.model)):
        return analysis
    if analysis:
        files.warnings += map(str, sameness_warnings(analysis))
    return None


def _refuse_a_large_array(stream: Stream, rate: int) -> None:
    """One matrix is the only model for so many channels, and it cannot undo delays."""
    if min(stream.lengths) >= MIN_SECONDS * rate and has_delays(stream.excerpt(), rate):
        raise InputError(
            f"the {len(stream.lengths)} channels have delays or echoes, and a room is unmixed from "
            f"at most {MAX_MICROPHONES}; choose that many, or add --model instantaneous"
        )


def _reference(analysis: RecordingAnalysis, arguments: Namespace) -> str | None:
    """The reference that the user chose, or "own" for close microphones, or else None."""
    if arguments.reference != "auto":
        return str(arguments.reference)
    allows_own = arguments.components in (None, len(analysis.stream.lengths))
    if not allows_own or arguments.model == "instantaneous" or not analysis.layout.is_close:
        return None
    # Channels from a mixing desk can also have one loud source each, but one matrix suits them.
    is_room = arguments.model == "room" or analysis.clocks.unrelated
    return "own" if is_room or not is_exactly_one_matrix(analysis) else None


def separate_with_filters(
    files: SoundFiles, analysis: RecordingAnalysis, arguments: Namespace, folder: Path
) -> str:
    """Separates the sound, and returns a description for the command's last line."""
    reference = _reference(analysis, arguments)
    fitted, messages = fit_sound(analysis, arguments.model, reference, COMMAND_WORDING)
    if fitted.own_microphones:
        _describe_tracks(files, analysis, fitted, is_recognised=arguments.reference == "auto")
    elif arguments.model == "auto" and fitted.model == "room":
        files.notes.append(
            "the sound has delays or echoes, so it is unmixed as a room (convolutively)"
        )
    if analysis.n_sources == "auto" and not fitted.own_microphones:
        files.notes.append(
            f"counted {fitted.n_sources} source(s); --components sets another number"
        )
    packed = pack_filter(fitted)
    report = Report([], [], fitted.model, True, warnings=[*map(str, messages)], filter=packed)
    # The filter is read back from its stored form, so that `apply` gives identical samples.
    _write(files, unpack_filter(packed), None, folder, report)
    window = (
        f", with a window of {1000 * fitted.window / files.rate:.0f} ms" if fitted.window else ""
    )
    return f"by the {fitted.model} model{window}"


def _describe_tracks(
    files: SoundFiles, analysis: RecordingAnalysis, fitted: SoundFilter, is_recognised: bool
) -> None:
    if is_recognised:
        files.notes.append(
            "each talker has a close microphone, so each source is one channel without the bleed "
            "of the others, in input order; --reference first changes that"
        )
    has_talker = analysis.layout.has_talker[analysis.layout.main_channels].tolist()
    if quiet := [name for name, has in zip(files.names, has_talker, strict=True) if not has]:
        files.notes.append(f"found no talker close to {', '.join(quiet)}")
    gains = [
        f"{name} {gain:.1f} dB" if gain else f"{name} none, so it is not filtered"
        for name, gain in zip(files.names, fitted.estimated_gains, strict=True)
    ]
    files.notes.append(f"estimated gain of each track: {'; '.join(gains)}")


def apply_filters(
    files: SoundFiles, report: Report, without: Sequence[int] | None, folder: Path
) -> None:
    assert report.filter is not None
    fitted = unpack_filter(report.filter)
    if fitted.sample_rate != files.rate:
        raise InputError(
            f"the report's filters are for {fitted.sample_rate} Hz, but the files have "
            f"{files.rate} Hz; resample them, or separate them anew"
        )
    if not (any(fitted.offsets) or any(fitted.drifts) or fitted.own_microphones):
        files.equalize_lengths()
    found = RecordingAnalysis(files.stream(), files.rate, None).offsets
    slack = files.rate * (2 * MAX_TRAVEL_SECONDS if fitted.own_microphones else _SLACK_SECONDS)
    if max(abs(a - b) for a, b in zip(found, fitted.offsets, strict=True)) > slack:
        warning = "these recorders did not start as in the report, whose filters therefore do not "
        report = replace(report, warnings=[*report.warnings, f"{warning}fit; separate them anew"])
    _write(files, fitted, without, folder, report)


def _write(
    files: SoundFiles,
    fitted: SoundFilter,
    without: Sequence[int] | None,
    folder: Path,
    report: Report,
) -> None:
    stream, names = files.stream(), files.names
    for name, offset in zip(names, fitted.offsets, strict=True):
        if offset:
            when = f"{abs(offset) / files.rate:.3f} s {'before' if offset > 0 else 'after'}"
            effect = "while a recorder is not running, less is separated"
            if offset > 0 and not without:
                effect = "the sources leave that time out, unless you give this recorder first"
            partner = names[fitted.reference]
            files.notes.append(f"lined up {name}, which starts {when} {partner}; {effect}")
    for name, drift in zip(names, fitted.drifts, strict=False):
        if drift:
            speed = f"{abs(drift) * 1e6:.2f} ppm {'faster' if drift > 0 else 'slower'}"
            files.notes.append(
                f"resampled {name}, whose clock runs {speed} than that of {names[fitted.reference]}"
            )
    if without:
        preview = files.write_rebuilt_blocks(lambda: fitted.rebuilt_blocks(stream, without), folder)
    else:
        # A talker's track must not end with another recorder.
        ends = stream.synchronised(fitted.offsets, fitted.drifts).lengths
        length = max(ends) if fitted.own_microphones else stream.lengths[fitted.reference]
        preview = files.write_source_blocks(
            lambda: fitted.source_blocks(stream, length), fitted.n_sources, folder, length
        )
    finish(folder, files, preview, "rebuilt" if without else "source", report)
