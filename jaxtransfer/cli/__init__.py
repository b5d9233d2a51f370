"""The command line: arguments in, tables and messages out.

Commands import the library only when they run, so that `--help` does not wait for JAX.
"""

import io
import re
import sys
import warnings
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from jaxtransfer import __version__
from jaxtransfer.cli import example, export, filter, runtime, sweep, tune

app = App(
    name="jaxtransfer",
    help="Knowledge transfer between Bayesian filters.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
app.command(sweep.studies)
app.command(sweep.sweep)
app.command(tune.tune)
app.command(filter.filter)
app.command(export.export)
app.command(example.example)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. A user's mistake gives a short message and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a label or a path that the terminal cannot show
    said = runtime.end_on_interrupt() if arguments is None else None
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, exit_on_error=False, print_error=False)
        except (CycloptsError, ValueError, OSError, ImportError, MemoryError) as error:
            cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
            _say("\n".join([f"error: {str(cause) or type(error).__name__}", *_notes(error)]))
            return 2
        except KeyboardInterrupt as interrupt:
            _say(" ".join(["interrupted.", *_notes(interrupt)]))
            if said:
                said.set()
            return 130
    return 0


def _say(message: str) -> None:
    """A message may quote a file, whose control characters must not steer the terminal."""
    print(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda c: repr(c[0])[1:-1], message), file=sys.stderr, flush=True)


def _notes(error: BaseException) -> list[str]:
    """Ours, without JAX's advice on tracebacks."""
    return [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK_FILTERING" not in note]


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not runtime.mend_cache(str(message)):
        _say(f"warning: {message}")
