"""The entry point. It runs a command, and prints its warnings and errors as single lines."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from importlib import import_module

from .._core.memory import is_out_of_memory
from ..errors import DivergenceError, FCAWarning, InputError
from .arguments import parse, say
from .interruption import interruptible


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    try:
        with interruptible(), warnings.catch_warnings():
            warnings.simplefilter("default", FCAWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            # The command is imported late, so that `--help` does not wait for torch.
            import_module(f".{arguments.command}", __package__).run(arguments)
    except (InputError, DivergenceError) as error:
        say("error", _without_traceback(error))
        return 1
    except Exception as error:
        if is_out_of_memory(error):
            say("error", "out of memory; use smaller files, fewer of them, or a smaller batch")
        elif isinstance(error, OSError):
            say("error", _without_traceback(error))
        else:
            raise
        return 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    return 0


def _without_traceback(error: Exception) -> str:
    """The error's own message. A DataLoader puts its worker's traceback in front of that."""
    if not re.match(r"Caught \w+ in DataLoader worker", str(error)):
        return str(error)
    return re.split(rf"(?m)^[\w.]*{type(error).__name__}: ", str(error))[-1].strip()
