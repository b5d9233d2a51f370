"""The Monte-Carlo sweep."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxtransfer import _checks as checks
from jaxtransfer._progress import bar
from jaxtransfer.studies import budget, catalogue, chunks, cluster, folder_lock, over_time, panels, planner, results
from jaxtransfer.studies.catalogue import StudyLike
from jaxtransfer.studies.checkpoints import Checkpoints
from jaxtransfer.studies.chunks import Chunk
from jaxtransfer.studies.measures import OWN
from jaxtransfer.studies.schema import place
from jaxtransfer.studies.study import Study
from jaxtransfer.studies.traces import Traces
from jaxtransfer.studies.trials import Plan
from jaxtransfer.tuning.settings import Settings

if TYPE_CHECKING:
    import xarray
    from distributed import Client


def sweep(
    study: StudyLike,
    *,
    runs: int | None = None,
    seed: int | None = None,
    precision: str | None = None,
    settings: Settings | str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    client: "Client | str | None" = None,
    chunk: int | None = None,
    progress: bool = False,
) -> "xarray.Dataset":
    """Run a study. The result has a variable per metric, and `diverged`, over (filter, axes..., run).

    Args:
        study: A bundled name, a TOML file, or the same tables as a dict. In a dict, a model, law, rule, filter or
            metric may stand for its table, and so may a function that takes axes by name and returns one.
        runs, seed, precision: These replace the study's own.
        settings: Tuned settings, or their file.
        out: A folder for results.nc, summary.csv and the figure. An interrupted sweep resumes from it.
        client: A Dask client, or a scheduler's address.
        chunk: The most runs to take at a time. It changes memory and speed, never the result.
        progress: Show a progress bar.

    Returns:
        An xarray dataset. Each metric in the study's `over_time` adds variables over (filter, axes..., step).

    >>> study = {
    ...     "steps": 50,
    ...     "axes": {"r": [0.1, 1.0]},
    ...     "model": {"motion": "random_walk", "sensor": lambda r: jt.Gaussian(r), "prior": 1.0},
    ...     "filters": {"plain": jt.Kalman()},
    ... }
    >>> dict(jt.sweep(study, runs=10).mnse.sizes)
    {'filter': 1, 'r': 2, 'run': 10}
    """
    tables, origin = catalogue.read(study)
    entries = (
        None if settings is None else (settings if isinstance(settings, Settings) else Settings.load(settings)).entries
    )
    asked = None if chunk is None else checks.count(chunk, "chunk")
    with place(origin):
        plan = prepare(Study(tables, runs=runs, seed=seed, precision=precision, settings=entries))
        traces = Traces(plan)
        largest = budget.chunk_size(plan, traces, asked)
    total = plan.study.document.runs
    whole, done = chunks.blank(plan, plan.study.shape, 0, total), np.zeros(total, bool)

    def keep(chunk: Chunk) -> None:
        span = slice(chunk.first, chunk.first + chunk.diverged.shape[-1])
        over_time.pool(whole.moments, int(done.sum()), chunk.moments, span.stop - span.start)
        whole.values[..., span], whole.diverged[..., span], done[span] = chunk.values, chunk.diverged, True

    store = None if out is None else Checkpoints(Path(out) / "checkpoints", plan.study, traces.fingerprint)
    with contextlib.nullcontext() if out is None else folder_lock.claim(Path(out)):
        for finished in store.load(whole) if store else ():
            keep(finished)
        try:
            with cluster.connect(client) as client, bar(total, done.sum(), show=progress) as advance, place(origin):
                for finished in _compute(plan, traces, done, largest, client, advance):
                    _check_measured(plan, finished)
                    if store:
                        store.save(finished)
                    keep(finished)
            dataset = results.assemble(plan, whole)
            _report(plan, traces, whole)
            if out is not None:
                results.write(dataset, Path(out))
        except (KeyboardInterrupt, OSError, MemoryError) as error:
            if store and traces.fingerprint is not None and done.any():
                error.add_note(f"{done.sum():,} of {total:,} runs are saved in {out}; the same command resumes.")
            raise
        if store:
            store.clear()
    return dataset


def prepare(study: Study) -> Plan:
    """Check all that can be checked without tracing or running anything."""
    budget.check_sizes(study)
    plan = planner.plan(study)
    panels.choose(study, plan.metrics)
    budget.chunk_size(plan)
    return plan


def _compute(
    plan: Plan,
    traces: Traces,
    done: np.ndarray,
    largest: int,
    client: "Client | None",
    advance: Callable[[float], None],
) -> Iterator[Chunk]:
    # Equal chunks, and at least one for each worker.
    count = max(-(-len(done) // largest), 1 if client is None else cluster.workers(client))
    width = -(-len(done) // count)
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2).tolist()
    ranges = [(first, min(first + width, stop)) for start, stop in edges for first in range(start, stop, width)]
    try:
        if client is not None:
            for chunk in cluster.compute(client, plan, traces.fingerprint, ranges, width):
                advance(chunk.diverged.shape[-1])
                yield chunk
            return
        for first, last in ranges:
            share = (last - first) / len(plan.trials)
            yield chunks.compute(plan, first, last, width, traces, lambda: advance(share))  # noqa: B023
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error):
            raise MemoryError(f"out of memory with {width:,} runs at a time. Reduce the chunk or the steps.") from None
        raise


def _check_measured(plan: Plan, chunk: Chunk) -> None:
    measures = (*plan.metrics.items(), *plan.study.over_time.items())
    for (name, measure), values in zip(measures, (*chunk.values, *chunk.moments), strict=True):
        if measure.type != OWN and np.isnan(values).all():
            raise ValueError(f"metrics: none of the filters has what '{name}' measures")


def _report(plan: Plan, traces: Traces, whole: Chunk) -> None:
    rows = zip(plan.study.document.filters, whole.diverged, strict=True)
    counts = [f"{name}: {row.sum():,} of {row.size:,}" for name, row in rows if row.any()]
    if counts:
        listed = "; ".join(counts[:10]) + "; ..." * (len(counts) > 10)
        warnings.warn(f"some runs diverged, and score the worst value there is ({listed}).", stacklevel=3)
    undefined = set()
    for name, values in zip(
        (*plan.metrics, *plan.study.over_time), (*whole.values, *whole.moments[..., 0]), strict=True
    ):
        applies = np.array([name in traces.metrics[trial] for trial in plan.trials])
        undefined |= {name} if np.isnan(values[applies[plan.cells]]).any() else set()
    for name in sorted(undefined):
        warnings.warn(f"the metric {name} returned NaN for some runs.", stacklevel=3)
