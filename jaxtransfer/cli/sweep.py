"""`jaxtransfer studies` and `jaxtransfer sweep`."""

import sys
from pathlib import Path
from typing import Literal

from jaxtransfer.cli import runtime
from jaxtransfer.cli.out_flag import check_folder


def studies(name: str | None = None, /) -> None:
    """List the bundled studies, or print one as a file to edit.

    Parameters
    ----------
    name
        The study to print.
    """
    from jaxtransfer.studies import catalogue

    if name is not None:
        sys.stdout.buffer.write(catalogue.text(name).encode())  # TOML is UTF-8 whatever the terminal is
        return
    for bundled in catalogue.names():
        print(f"{bundled:28}{catalogue.read(bundled)[0]['title']}")


def sweep(
    study: str,
    /,
    *,
    out: Path,
    runs: int | None = None,
    seed: int | None = None,
    scheduler: str | None = None,
    settings: Path | None = None,
    precision: Literal["float64", "float32"] | None = None,
    chunk: int | None = None,
) -> None:
    """Run a Monte-Carlo study, and write results.nc, summary.csv and a figure.

    Parameters
    ----------
    study
        A bundled study's name, or a TOML file.
    out
        The output folder. An interrupted sweep resumes from it.
    runs
        The number of runs, in place of the study's.
    seed
        The random seed, in place of the study's.
    scheduler
        The address of a Dask scheduler to run on.
    settings
        A settings file from the tune command.
    precision
        The precision, in place of the study's, which is float64 by default.
    chunk
        The most runs to take at a time. It never changes the result.
    """
    check_folder(out)
    runtime.start_jax()
    from jaxtransfer.cli import study_tables
    from jaxtransfer.studies import driver

    options = {"runs": runs, "seed": seed, "precision": precision, "settings": settings, "chunk": chunk}
    results = driver.sweep(study, out=out, client=scheduler, progress=True, **options)  # type: ignore[arg-type]
    study_tables.show_sweep(results)
    print(f"Wrote results.nc, summary.csv, figure.png and figure.pdf in {out}")
