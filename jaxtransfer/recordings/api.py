"""From a log to an estimate, or to a predictor table."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from msgspec.structs import replace

from jaxtransfer import _checks as checks
from jaxtransfer.tables import ReadOptions

from . import fitting, inputs, predictors, saved
from .fitting import levels
from .inputs import Names, SourceLog, Table
from .jobs import ColumnJob, ColumnSource
from .report import report
from .result import FilteredLog, tables
from .settings import Motion, RuleSettings

Levels = float | str | Sequence[float] | None


def filter_log(
    log: Table,
    *,
    time: Names | None = None,
    target: Names,
    source: Names | SourceLog | Sequence[Names | SourceLog] = (),
    predictor: Table | Sequence[Table] = (),
    reference: Names | None = None,
    motion: Motion | None = None,
    smooth: bool = False,
    guard: bool = True,
    target_noise: Levels = None,
    source_noise: Levels | Sequence[Levels] = None,
    process_noise: Levels = None,
    settings: saved.SettingsSource | None = None,
    series_by: str | None = None,
    value: str | None = None,
    time_step: float | None = None,
    options: ReadOptions | None = None,
) -> FilteredLog:
    """Calibrate and fuse the sensors of a log, as `jaxtransfer filter` does. It always works in float64.

    Args:
        log: A path or a DataFrame.
        time: The column of the time, or its parts. Left out with `time_step`.
        target: The columns to estimate: a list, or one comma-separated string.
        source: A second sensor's columns, one for each of `target`, or a `SourceLog`; or a list of such sources.
        predictor: A table from `export_predictor`, or a list of them.
        reference: Columns of true values, blank where unknown. They calibrate, and are never observations.
        motion: "level" or "velocity". By default, a fitted mixture of the two.
        smooth: Let each estimate use later readings too.
        guard: Watch for a sensor that fails, and drop it while it does.
        target_noise: The standard deviation of the target's noise, or one for each column. Fitted by default.
        source_noise: The same for the source, or a list with an entry for each of several.
        process_noise: The standard deviation of the change in level, or in velocity, over one second.
        settings: A settings.json or the `settings` of a result, to use in place of a fit; or tuned `Settings`.
        series_by: In a long table, the column that names each row's series. The target, the sources and the
            reference then name series.
        value: In a long table, the column of the readings.
        time_step: The seconds from one row to the next, for a log that has no time.
        options: What the file leaves open, such as the order of day and month.

    Returns:
        A `FilteredLog`, with the `estimates` and the `trust` for each row of the log, and the `report`.

    >>> result = jt.filter_log(jt.example_log(300), time="time", target="sonar", motion="level")
    >>> list(result.estimates.columns)
    ['time', 'sonar', 'sonar_sd']
    """
    _check_motion(motion, process_noise)
    options = _with(options, series_by=series_by, value=value, time_step=time_step)
    raw = _sources(source)
    shared = [predictor] if isinstance(predictor, str | os.PathLike | pd.DataFrame) else list(predictor)
    loaded = RuleSettings() if settings is None else saved.load(settings)
    data = inputs.read_inputs(log, time, target, reference, raw, options)
    published = [predictors.read_predictor(table, data.target, options) for table in shared]

    noises = levels(target_noise, "--target-noise", data.target)
    processes = levels(process_noise, "--process-noise", data.target, zero=True)
    pairs = zip(data.sources, _per_source(source_noise, len(data.sources)), strict=True)
    source_noises = [(sensor, levels(noise, "--source-noise", sensor)) for sensor, noise in pairs]
    jobs = []
    for i, name in enumerate(data.target.names):
        sources = [ColumnSource(s.names[i], s.series(i), noise[i]) for s, noise in source_noises]
        sources += [ColumnSource(s.names[i], s.series(i), forecast=forecasts[i]) for s, forecasts in published]
        truth = data.reference.series(i).values if data.reference else np.full(len(data.target.seconds), np.nan)
        jobs.append(ColumnJob(data.target.log.source, name, data.target.series(i), truth, sources))

    with jax.enable_x64(True):
        if isinstance(loaded, RuleSettings):
            rule, given = replace(loaded, guarded=guard), zip(jobs, noises, processes, strict=True)
            fits = [
                fitting.fit_column(job, motion, noise, process, rule, smooth=smooth) for job, noise, process in given
            ]
        else:
            label = saved.label_of(settings or "")
            columns = saved.for_columns(loaded, data.target.names, len(data.sources) + len(shared), label)
            saved.refuse_overrides(columns, motion, (target_noise, source_noise, process_noise), label)
            columns = [c if guard else replace(c, rule=replace(c.rule, guarded=False)) for c in columns]
            fits = [fitting.apply_column(job, c, smooth=smooth) for job, c in zip(jobs, columns, strict=True)]

    sensors = [data.target, *data.sources, *(sensor for sensor, _ in published)]
    accounts = list({id(sensor.log.account): sensor.log.account for sensor in sensors}.values())
    document = saved.document([fit.settings for fit in fits])
    summary = report(
        data.target.log, accounts, fits, document, fitted=isinstance(loaded, RuleSettings), smooth=bool(smooth)
    )
    for message in summary["warnings"]:
        warnings.warn(message, stacklevel=2)
    paths = _paths(log, *shared, *(s.table for s in raw if isinstance(s, SourceLog)))
    estimates, trust = tables(data.target, fits)
    if isinstance(log, pd.DataFrame):
        estimates.index = trust.index = log.index[data.target.log.lines - 1]
    return FilteredLog(estimates, trust, summary, data.target, fits, paths, next(iter(_paths(settings)), None))


def export_predictor(
    log: Table,
    *,
    time: Names | None = None,
    source: Names,
    motion: Motion | None = None,
    source_noise: Levels = None,
    process_noise: Levels = None,
    series_by: str | None = None,
    value: str | None = None,
    time_step: float | None = None,
    options: ReadOptions | None = None,
) -> pd.DataFrame:
    """Filter a source alone, and give the table that `filter_log` takes as `predictor`.

    Args:
        log, time, series_by, value, time_step, options: As for `filter_log`.
        source: The columns to predict: a list, or one comma-separated string.
        motion, source_noise, process_noise: As for `filter_log`.

    Returns:
        A DataFrame with a row for each time that has a prediction. It has the time, and NAME_mean and NAME_sd for
        each column; a model with a velocity adds NAME_rate and NAME_rate_sd.

    >>> list(jt.export_predictor(jt.example_log(300), time="time", source="pressure", motion="level").columns)
    ['time', 'pressure_mean', 'pressure_sd', 'predictor_version']
    """
    _check_motion(motion, process_noise)
    options = _with(options, series_by=series_by, value=value, time_step=time_step)
    sensor = inputs.readings(inputs.read(log, time, source, options))
    inputs.require_readings(sensor)
    noises = levels(source_noise, "--source-noise", sensor)
    processes = levels(process_noise, "--process-noise", sensor, zero=True)
    sources = [ColumnSource(name, sensor.series(i), noises[i]) for i, name in enumerate(sensor.names)]
    with jax.enable_x64(True):
        forecasts = [fitting.forecast_of(s, motion, process) for s, process in zip(sources, processes, strict=True)]
    return predictors.to_table(sensor, forecasts)


def _check_motion(motion: Motion | None, process_noise: Levels) -> None:
    if motion is not None:
        checks.choice(motion, "motion", ("level", "velocity"))
    elif process_noise is not None:
        raise ValueError("--process-noise needs --motion, which sets its unit.")


def _with(options: ReadOptions | None, **given: Any) -> ReadOptions:
    return dataclasses.replace(options or ReadOptions(), **{key: x for key, x in given.items() if x is not None})


def _sources(source: Names | SourceLog | Sequence[Names | SourceLog] | None) -> list[Names | SourceLog]:
    return [] if source is None else [source] if isinstance(source, str | int | SourceLog) else list(source)


def _per_source(noise: Any, sources: int) -> list[Any]:
    several = isinstance(noise, list | tuple) and (sources > 1 or len(noise) == 1)
    entries = list(noise) if several else [noise]
    if noise is not None and (not sources or len(entries) not in (1, sources)):
        raise ValueError(f"--source-noise needs one entry, or one for each --source; there are {sources} of those.")
    return entries * sources if len(entries) == 1 else entries


def _paths(*tables: Any) -> list[Path]:
    return [Path(table).absolute() for table in tables if isinstance(table, str | os.PathLike)]
