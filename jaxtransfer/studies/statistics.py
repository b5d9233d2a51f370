"""Statistics over the runs of a sweep."""

import math

import numpy as np
import pandas as pd
import xarray

COLUMNS = ("mean", "median", "q25", "q75", "stderr")


def summary(results: xarray.Dataset, *, paired: bool = False) -> pd.DataFrame:
    """One row per filter, grid point and metric, with its mean, median, quartiles and standard error.

    If any run diverged, the metric "diverged" gives their share.

    Args:
        results: What `sweep` or `load` returned, or a selection from it. It may have variables that you added.
        paired: Add `baseline`, which names each filter's isolated counterpart, and `change` and `change_stderr`,
            which describe the run-by-run difference from it.

    Returns:
        A pandas table with the columns of summary.csv.

    >>> study = {"steps": 50, "model": {"motion": "random_walk", "sensor": 1, "prior": 1}, "filters": {"plain": {}}}
    >>> list(jt.studies.summary(jt.sweep(study, runs=10)))
    ['filter', 'metric', 'mean', 'median', 'q25', 'q75', 'stderr']
    """
    if not isinstance(results, xarray.Dataset) or not {"diverged", "baseline"} <= set(results.variables):
        raise ValueError("results must be the dataset of sweep or load, with its diverged and baseline")
    results = results if "filter" in results.dims else results.expand_dims("filter")
    like = results["diverged"].transpose("filter", ..., "run")
    dims = [str(dim) for dim in like.dims[:-1]]
    index = pd.MultiIndex.from_product([results[dim].values for dim in dims], names=dims)
    labels = {label: i for i, label in enumerate(results["filter"].values.tolist())}
    baselines = results["baseline"].values.ravel().tolist()
    frames = []
    for name, variable in results.data_vars.items():
        if "run" not in variable.dims or (name == "diverged" and not variable.any()):
            continue
        values = (
            variable.broadcast_like(like).transpose(*like.dims).values.reshape(len(labels), -1, results.sizes["run"])
        )
        frame = pd.DataFrame(np.concatenate([describe(rows) for rows in values]), index, COLUMNS)
        frame.insert(0, "metric", name)
        if paired:
            frame["baseline"] = np.repeat(baselines, values.shape[1])
            changes = [
                _change(v, values[labels[b]] if b in labels else None) for v, b in zip(values, baselines, strict=True)
            ]
            frame[["change", "change_stderr"]] = np.concatenate(changes)
        frames.append(frame.reset_index())
    return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)


def describe(values: np.ndarray) -> np.ndarray:
    """The `COLUMNS` along the last axis. Infinite values take their place in the order."""
    ordered = np.sort(values.astype(float), -1)

    def quantile(share: float) -> np.ndarray:
        position = share * (ordered.shape[-1] - 1)
        low, high, part = ordered[..., math.floor(position)], ordered[..., math.ceil(position)], position % 1
        return np.where(low == high, low, (1 - part) * low + part * high)

    with np.errstate(all="ignore"):
        return np.stack([ordered.mean(-1), quantile(0.5), quantile(0.25), quantile(0.75), _stderr(ordered)], -1)


def _stderr(values: np.ndarray) -> np.ndarray:
    """Infinite where nothing bounds it: with one run, or with a run that diverged."""
    runs, mean = values.shape[-1], values.mean(-1)
    spread = values.std(-1, ddof=1) / math.sqrt(runs) if runs > 1 else np.full_like(mean, np.inf)
    return np.where(np.isnan(mean), np.nan, np.where(np.isinf(mean), np.inf, spread))


def _change(values: np.ndarray, baseline: np.ndarray | None) -> np.ndarray:
    if baseline is None:
        return np.full((len(values), 2), np.nan)
    with np.errstate(all="ignore"):
        difference = np.subtract(values, baseline, dtype=float)
        return np.stack([difference.mean(-1), _stderr(difference)], -1)
