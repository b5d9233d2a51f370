"""The command line: arguments in, tables and messages out.

Commands import the library only when they run, so that `--help` does not wait for JAX.
"""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from jaxtransfer import __version__
from jaxtransfer.cli import filter, logs, sweep, tune

app = App(
    name="jaxtransfer",
    help="Knowledge transfer between Bayesian filters.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
app.command(sweep.studies)
app.command(sweep.sweep)
app.command(tune.tune)
app.command(filter.filter)
app.command(logs.export)
app.command(logs.example)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. A user's mistake gives a short message and exit status 2."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, exit_on_error=False, print_error=False)
        except (CycloptsError, ValueError, OSError, ImportError, MemoryError) as error:
            named = isinstance(error, OSError) and error.filename
            print("error:", f"{error.filename}: {error.strerror}" if named else error, file=sys.stderr)  # type: ignore[union-attr]
            return 2
        except KeyboardInterrupt as interrupt:
            print("interrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
            return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
