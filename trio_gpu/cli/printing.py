"""Users' text on a terminal."""

import sys


def printable(text: str) -> str:
    """One line, with the control characters that a file may have brought shown as escapes."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def print_lines(*lines: str) -> None:
    for line in lines:
        print(printable(line))


_held_warnings: list[str] = []


def print_warning(text: object) -> None:
    """It appears with `show_warnings`, so that a run's result comes first."""
    _held_warnings.append(f"warning: {printable(str(text))}")


def show_warnings() -> None:
    if _held_warnings:
        sys.stdout.flush()
        print("\n".join(_held_warnings), file=sys.stderr, flush=True)
        _held_warnings.clear()
