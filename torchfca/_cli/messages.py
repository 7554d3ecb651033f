"""One line for each thing that the user should know."""

import sys


def say(level: str, message: object) -> None:
    print(f"torchfca: {level}: {' '.join(str(message).splitlines())}", file=sys.stderr)
