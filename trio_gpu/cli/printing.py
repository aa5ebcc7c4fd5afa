"""Users' text on a terminal."""

import sys


def printable(text: str) -> str:
    """One line, with the control characters that a file may have brought shown as escapes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def print_warning(text: object) -> None:
    print(f"warning: {printable(str(text))}", file=sys.stderr)
