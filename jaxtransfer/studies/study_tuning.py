"""Tunes one filter of a study, on runs that a sweep of that study never draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import msgspec
import numpy as np
import pandas as pd

from jaxtransfer import _checks as checks
from jaxtransfer._progress import bar
from jaxtransfer.studies import budget, catalogue, planner, schema
from jaxtransfer.studies.catalogue import StudyLike
from jaxtransfer.studies.schema import Document, Table, Tuning, place
from jaxtransfer.studies.shared_data import SharedData
from jaxtransfer.studies.study import Study
from jaxtransfer.studies.traces import Traces
from jaxtransfer.studies.trials import Plan, Trial
from jaxtransfer.transfer.rules import Robust
from jaxtransfer.tuning.objectives import Case
from jaxtransfer.tuning.search import search
from jaxtransfer.tuning.settings import Entry, Settings
from jaxtransfer.tuning.tuned import Tuned

_FIRST_RUN = 2**31


class TunedStudy(NamedTuple):
    """`scores` has a row per grid point. `example` is the tuning that gained most, for the figure."""

    label: str
    settings: Settings
    scores: pd.DataFrame
    example: Tuned
    example_point: Table


def tune(study: StudyLike, *, seed: int | None = None, progress: bool = False, **overrides: Any) -> TunedStudy:
    """Tune one filter of a study by gradient.

    Args:
        study: As for `sweep`.
        seed: Replaces the study's own.
        progress: Show a progress bar.
        overrides: These replace the keys of the study's [tune] table, such as `filter` and `parameters`.

    Returns:
        The `settings` to give to `sweep`, and the `scores` on held-out runs.

    >>> study = {"steps": 20, "runs": 8, "model": {"motion": "random_walk", "sensor": 1, "prior": 1},
    ...          "source": {"sensor": 0.1}, "filters": {"robust": {"transfer": "Robust"}}}
    >>> jt.sweep(study, settings=jt.studies.tune(study, runs=16).settings).mnse.shape
    (1, 8)
    """
    tables, origin = catalogue.read(study)
    with place(origin):
        plan = planner.plan(parsed := Study(tables, seed=seed))
        with place("[tune]"):
            options = schema.convert(
                parsed.document.tune | {k: v for k, v in overrides.items() if v is not None}, Tuning
            )
            if not callable(options.objective):
                checks.choice(options.objective, "objective", ("error", "likelihood"))
            label = _label(plan, options.filter)
        trials = [plan.trials[n] for n in plan.cells[list(parsed.document.filters).index(label)].flat]
        points = parsed.grid()
        distinct = list(dict.fromkeys(trials))
        groups = [[trial] for trial in distinct] if options.over == "point" else [distinct]
        runs = options.runs or parsed.document.runs
        budget.require(runs * len(groups[0]) * budget.bytes_per_run(plan), "tuning", "the runs, the steps or the grid")
        found: dict[Trial, Tuned] = {}
        with jax.enable_x64(parsed.document.precision == "float64"):
            shared = SharedData(parsed, _FIRST_RUN + np.arange(runs, dtype=np.uint32), distinct, Traces(plan).stamps)
            with bar(len(groups) * options.steps, show=progress) as advance:
                for group in groups:
                    found |= dict.fromkeys(group, _search(shared, group, options, advance, parsed.document))
                    best = max(found, key=lambda trial: _gain(found[trial]))
                    # Only the example keeps its data, for the figure.
                    found = {t: v if v is found[best] else v.without_data() for t, v in found.items()}

    values = [Settings.of(found[trial].values).entries[0] for trial in trials]
    entries = [msgspec.structs.replace(v, filter=label, point=point) for v, point in zip(values, points, strict=True)]
    rows = [_row(point, found[trial], trial) for point, trial in zip(points, trials, strict=True)]
    if options.over != "point":
        return TunedStudy(label, Settings([Entry(entries[0].values, label)]), pd.DataFrame(rows), found[best], {})
    return TunedStudy(label, Settings(entries), pd.DataFrame(rows), found[best], points[trials.index(best)])


def _row(point: Table, tuned: Tuned, trial: Trial) -> Table:
    """An axis may have the name of a score, as the `start` of a fault does."""
    scores = tuned.cases[trial]._asdict() | {name: value for name, value in tuned.values.items() if not np.ndim(value)}
    return {f"{axis} (axis)" if axis in scores else axis: value for axis, value in point.items()} | scores


def _gain(tuned: Tuned) -> float:
    return (tuned.held_out.start - tuned.held_out.tuned) / (abs(tuned.held_out.start) or 1)


def _label(plan: Plan, named: str | None) -> str:
    labels = list(plan.study.document.filters)
    if named is not None:
        checks.choice(named, "filter", labels)
        return named
    for label, cells in reversed(list(zip(labels, plan.cells, strict=True))):
        core = plan.trials[cells.flat[0]].filter.algorithm
        if core.gaussian and any(isinstance(rule, Robust) for rule in core.transfers):
            return label
    raise ValueError("no filter has an alpha and beta to tune; name a filter, and the parameters to tune")


def _search(
    shared: SharedData, trials: list[Trial], options: Tuning, advance: Callable[[float], None], document: Document
) -> Tuned:
    cases = {}
    for trial in trials:
        states, readings, overflowed = shared.data(trial.sensor)
        source, failed = shared.source(trial)
        if np.any(overflowed | failed):
            raise ValueError("the simulation or a source diverged, so there is nothing sound to tune on")
        if options.objective == "error":  # it leaves out the steps whose truth is unknown
            states = np.where(np.arange(document.steps)[:, None] < document.burn_in, np.nan, states)
        components = None if options.components is None else tuple(options.components)
        cases[trial] = Case(trial.filter, trial.model, readings, source, trial.sensor.inputs, states, components)
        shared.release(trial)
    over = "mean" if options.over == "point" else options.over
    loop = (None, options.steps, options.starts, options.batch, options.holdout, document.seed)
    return search(cases, options.objective, options.parameters, over, *loop, lambda: advance(1))
