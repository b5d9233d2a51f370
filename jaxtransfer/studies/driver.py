"""The Monte-Carlo sweep."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtransfer import _checks as checks
from jaxtransfer._progress import bar
from jaxtransfer.studies import budget, catalogue, chunks, cluster, layout, measures, results
from jaxtransfer.studies.catalogue import StudyLike
from jaxtransfer.studies.checkpoints import Checkpoints
from jaxtransfer.studies.schema import place
from jaxtransfer.studies.study import Study
from jaxtransfer.studies.trials import Plan
from jaxtransfer.tuning.settings import Settings

if TYPE_CHECKING:
    import xarray


def sweep(
    study: StudyLike,
    *,
    runs: int | None = None,
    seed: int | None = None,
    precision: str | None = None,
    settings: Settings | str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    chunk: int | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """Run a study. The result has a variable per metric, and `diverged`, over (filter, axes..., run).

    Args:
        study: A bundled name, a TOML file, or the same tables as a dict.
        runs, seed, precision: These replace the study's own.
        settings: Tuned settings, or their file.
        out: A folder for results.nc, summary.csv and the figure. An interrupted sweep resumes from it.
        client: A Dask client, or a scheduler's address.
        chunk: The most runs to take at a time. It changes memory and speed, never the result.
        progress: Show a progress bar.

    >>> study = {
    ...     "steps": 50,
    ...     "axes": {"r": [0.1, 1.0]},
    ...     "model": {"motion": "random_walk", "sensor": "$r", "prior": 1.0},
    ...     "filters": {"plain": {"type": "Kalman"}},
    ... }
    >>> dict(jt.sweep(study, runs=10).mnse.sizes)
    {'filter': 1, 'r': 2, 'run': 10}
    """
    tables, origin = catalogue.read(study)
    entries = (
        None if settings is None else (settings if isinstance(settings, Settings) else Settings.load(settings)).entries
    )
    with place(origin):
        plan = prepare(Study(tables, runs=runs, seed=seed, precision=precision, settings=entries))
        largest = budget.chunk_size(plan)
    largest = largest if chunk is None else checks.count(chunk, "chunk")
    total, names = plan.study.document.runs, list(measures.of(plan.study))
    values = np.empty((len(names), *plan.study.shape, total))
    diverged, done = np.empty(values.shape[1:], bool), np.zeros(total, bool)

    def keep(chunk: chunks.Chunk) -> None:
        span = slice(chunk.first, chunk.first + chunk.diverged.shape[-1])
        values[..., span], diverged[..., span], done[span] = chunk.values, chunk.diverged, True

    store = None if out is None else Checkpoints(Path(out) / "checkpoints", plan.study)
    for finished in store.load() if store else ():
        keep(finished)
    try:
        with cluster.connect(client) as client, bar(total, done.sum(), show=progress) as advance, place(origin):
            for finished in _compute(plan, done, largest, client, advance):
                _check_measured(names, finished)
                keep(finished)
                if store:
                    store.save(finished)
    except KeyboardInterrupt as interrupt:
        if store:
            interrupt.add_note(f"{done.sum():,} of {total:,} runs are saved in {out}; the same command resumes.")
        raise

    dataset = results.assemble(plan.study, plan.baselines(), dict(zip(names, values, strict=True)), diverged)
    _report(dataset)
    if out is not None and store:
        results.write(dataset, Path(out))
        store.clear()
    return dataset


def prepare(study: Study) -> Plan:
    """Check all that can be checked without running anything."""
    metrics = measures.of(study)
    budget.check_results(study, len(metrics))
    layout.panels(study, list(metrics))
    return Plan(study)


def _compute(plan: Plan, done: np.ndarray, largest: int, client: Any, advance: Any) -> Iterator[chunks.Chunk]:
    # Equal chunks, and at least one for each worker.
    count = max(-(-len(done) // largest), 1 if client is None else cluster.workers(client))
    width = -(-len(done) // count)
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2).tolist()
    ranges = [(first, min(first + width, stop)) for start, stop in edges for first in range(start, stop, width)]
    if client is not None:
        for chunk in cluster.compute(client, plan.study.json, ranges, width):
            advance(chunk.diverged.shape[-1])
            yield chunk
        return
    for first, last in ranges:
        share = (last - first) / len(plan.trials)
        yield chunks.compute(plan, first, last, width, lambda: advance(share))  # noqa: B023


def _check_measured(names: list[str], chunk: chunks.Chunk) -> None:
    for name, values in zip(names, chunk.values, strict=True):
        if np.isnan(values).all():
            raise ValueError(f"metrics: none of the filters has what '{name}' measures")


def _report(dataset: "xarray.Dataset") -> None:
    flags = dataset["diverged"].values.reshape(dataset.sizes["filter"], -1)
    counts = [
        f"{name}: {row.sum():,} of {row.size:,}"
        for name, row in zip(dataset["filter"].values, flags, strict=True)
        if row.any()
    ]
    if counts:
        warnings.warn(f"some runs diverged, and score the worst value there is ({'; '.join(counts)}).", stacklevel=3)
