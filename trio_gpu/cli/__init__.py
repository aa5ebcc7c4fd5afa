"""The `trio` command. Each subcommand only parses, calls the library and prints."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Sequence

from ..values.errors import BackendError, Cancelled, InputError, InputWarning, MissingExtraError, ServiceError
from ..values.process import before_numpy, without_pandas
from ..values.progress import cancelled_by
from .commands import parse
from .printing import print_warning, printable, show_warnings


def _run(argv: Sequence[str] | None) -> int:
    if is_our_process := "numpy" not in sys.modules:
        before_numpy()
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if is_our_process:
        without_pandas()
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: print_warning(message)
        try:
            return arguments.run(arguments) or 0
        finally:
            show_warnings()


def _unless_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """Ctrl-C can land in a finaliser, which cannot raise it. The next checkpoint stops the work."""
    if unraisable.exc_type is not KeyboardInterrupt:
        sys.__unraisablehook__(unraisable)


def main(argv: Sequence[str] | None = None) -> int:
    logging.basicConfig(format="%(message)s")
    interrupted = threading.Event()

    def interrupt(*_: object) -> None:
        interrupted.set()  # in case a library swallows the exception, as Arrow does while it imports pandas
        raise KeyboardInterrupt

    if threading.current_thread() is threading.main_thread():
        sys.unraisablehook = _unless_interrupt
        signal.signal(signal.SIGTERM, interrupt)  # so that partial output is cleared away
        for number in (signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGINT)):  # Windows has no SIGHUP
            if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                signal.signal(number, interrupt)
    try:
        with cancelled_by(interrupted):
            return _run(argv)
    except (KeyboardInterrupt, Cancelled):
        print("trio: interrupted; no unfinished output was kept", file=sys.stderr)
        exec(
            ""
        )  # an interrupt that passed through an exec, as in a dataclass's import, would still kill Python at exit
        return 130
    except MemoryError:
        message = "out of memory"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
    except (InputError, BackendError, ServiceError, MissingExtraError) as error:
        message = str(error)
    print(f"trio: error: {printable(message)}", file=sys.stderr)
    return 1
