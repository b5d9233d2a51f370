"""The labelled results of a sweep, and their files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray

from jaxtransfer import __version__
from jaxtransfer._files import atomic
from jaxtransfer.plots import style
from jaxtransfer.studies import drawing, statistics
from jaxtransfer.studies.study import Study

VERSION = 1


def assemble(
    study: Study, baselines: list[str], values: Mapping[str, np.ndarray], diverged: np.ndarray
) -> xarray.Dataset:
    document, dims = study.document, ("filter", *study.axes, "run")
    coords: dict[str, Any] = {name: axis.values for name, axis in study.axes.items()}
    coords |= {"filter": list(document.filters), "run": np.arange(document.runs), "baseline": ("filter", baselines)}
    attributes = {
        "format_version": VERSION,
        "study": study.json,
        "seed": document.seed,
        "jaxtransfer_version": __version__,
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
    }
    variables = {name: (dims, value) for name, value in {**values, "diverged": diverged}.items()}
    return xarray.Dataset(variables, coords, attributes)


def write(results: xarray.Dataset, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with atomic(folder / "results.nc") as scratch:
        results.to_netcdf(scratch, engine="h5netcdf")
    with atomic(folder / "summary.csv") as scratch:
        statistics.summary(results).to_csv(scratch, index=False)
    style.save(drawing.figure(results), [folder / "figure.png", folder / "figure.pdf"])


def load(path: str | os.PathLike[str]) -> xarray.Dataset:
    """The results that a sweep wrote, from results.nc or its folder."""
    file = Path(path) / "results.nc" if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise ValueError(f"{file} does not exist")
    try:
        results = xarray.load_dataset(file, engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise ValueError(f"{file} is not the results of a sweep: {error}") from None
    if (version := results.attrs.get("format_version")) != VERSION:
        raise ValueError(f"{file} has format version {version}; this jaxtransfer reads {VERSION}")
    return results
