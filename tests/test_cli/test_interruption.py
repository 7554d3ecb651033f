"""Ctrl-C and SIGTERM end a command and leave the old state, whatever code they arrive in."""

import signal
import sys
import threading
import time
from contextlib import suppress

import pytest

from torchfca._cli import demo
from torchfca._cli.entry import main
from torchfca._io.atomic import Output
from torchfca.errors import InputError

SIGNALS = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])


@pytest.fixture(autouse=True)
def ctrl_c_is_heeded():
    """A shell makes a background job ignore Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def status_of(monkeypatch, tmp_path):
    """Runs a command that stages a file and then calls `work`, and returns its exit status."""

    def run(work):
        def command(_):
            with Output(tmp_path / "out", False, []).staged() as folder:
                (folder / "result").touch()
                work()

        monkeypatch.setattr(demo, "run", command)
        try:
            return main(["demo"])
        except SystemExit as stop:
            return stop.code

    return run


def compute(seconds):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(0.001)


def in_a_finalizer(number):
    class Finalized:
        def __del__(self):
            signal.raise_signal(number)

    Finalized()


def discarded(number):
    with suppress(BaseException):
        signal.raise_signal(number)


def replaced_by_a_library_error(number):
    discarded(number)
    raise ValueError("invalid bounding box")


def taken_for_a_bad_file(number):
    discarded(number)
    raise InputError("the file is unreadable")


@SIGNALS
@pytest.mark.parametrize(
    "deliver",
    [
        signal.raise_signal,
        in_a_finalizer,
        discarded,
        replaced_by_a_library_error,
        taken_for_a_bad_file,
    ],
)
def test_a_signal_ends_the_command_wherever_it_arrives(
    deliver, number, status_of, tmp_path, capfd, monkeypatch
):
    # This hook prints a finalizer's traceback, which pytest's own hook would hide.
    monkeypatch.setattr(sys, "unraisablehook", sys.__unraisablehook__)

    def work():
        deliver(number)
        compute(5)

    assert status_of(work) == 128 + number
    assert not list(tmp_path.iterdir())
    expected = "torchfca: error: interrupted\n" if number == signal.SIGINT else ""
    assert capfd.readouterr().err == expected


@SIGNALS
def test_further_signals_do_not_abort_the_clean_up(number, status_of):
    cleaned = []

    def work():
        try:
            signal.raise_signal(number)
        finally:
            signal.raise_signal(number)
            compute(0.05)
            cleaned.append(True)

    assert status_of(work) == 128 + number
    assert cleaned


@SIGNALS
def test_the_calling_program_is_left_as_it_was(number, status_of):
    def state():
        return signal.getsignal(number), sys.unraisablehook, set(threading.enumerate())

    before = state()
    status_of(lambda: signal.raise_signal(number))
    assert state() == before


def test_a_background_job_still_ignores_ctrl_c(status_of, tmp_path):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    assert status_of(lambda: signal.raise_signal(signal.SIGINT)) == 0
    assert (tmp_path / "out" / "result").exists()


def test_a_fault_in_a_finalizer_is_still_reported(status_of, monkeypatch):
    class Faulty:
        def __del__(self):
            raise ValueError

    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda fault: reported.append(fault.exc_type))
    assert status_of(Faulty) == 0
    assert reported == [ValueError]
