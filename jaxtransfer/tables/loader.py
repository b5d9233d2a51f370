"""From a file or a DataFrame to a `Log`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from . import ordering
from .frames import Column, as_text
from .log import Log, Times
from .long_tables import choose_series, side_by_side, stretches
from .mixed_series import check_unmixed, label_columns
from .names import Names, find_column, find_columns, listed, matches, split_names
from .numerals import NumberReader
from .opening import OpenTable, Source, open_table
from .options import ReadOptions
from .provenance import Provenance, shown
from .readings import read_values
from .times import count_rows, joined, read_times, timed_rows


def list_columns(source: Source, *, options: ReadOptions | None = None) -> list[str]:
    """The column names of a table. A column without a name is called by its number, from 1."""
    return open_table(source, [], options or ReadOptions())[0].names


def read_log(source: Source, *, time: Names | None = None, columns: Names, options: ReadOptions | None = None) -> Log:
    """Read the time and some numeric columns of a text table, JSON Lines, xlsx or Parquet file, or DataFrame.

    Columns are given by name, or by number from 1. `time` may be several, such as a date and a time of day, and is
    left out with `options.time_step`. With `options.series_by`, `columns` names series. Anything unreadable or
    ambiguous is a `ValueError` that names the place and the fix.

    >>> frame = pd.DataFrame({"Time": ["10:00:02", "10:00:00"], "Depth": ["1,5", "n/a"]})
    >>> log = read_log(frame, time="time", columns=["depth"])
    >>> log.names, log.seconds.tolist(), log.values.tolist(), log.order.tolist()
    (('Depth',), [36002.0, 36000.0], [[1.5], [nan]], [1, 0])
    """
    return read_groups(source, time, [listed(columns)], options or ReadOptions())[0]


def read_groups(
    source: Source, time: Names | None, groups: Sequence[Names], options: ReadOptions
) -> tuple[Log, list[list[str]]]:
    """`read_log` of several groups of columns, and the names in each. A group that is one string is split at commas."""
    time = [] if time is None else listed(time)
    if not time and options.time_step is None:
        raise ValueError("--time must name a column. For a log that has no time, give --time-step.")
    long = [name for name in (options.series_by, options.value) if name is not None]
    table, provenance = open_table(source, [*time, *long, *(n for group in groups for n in listed(group))], options)
    time_at = find_columns(time, table.names, provenance)
    rows, chosen, values_at, labels_at = _gather(table, time_at, groups, long, provenance)
    names = tuple(name for group in chosen for name in group)
    series_by = options.series_by if "series_by" in provenance.how else None

    numbers, time_names = NumberReader(options.decimal, table.sample, provenance), [table.names[i] for i in time_at]
    times = _time_rows(rows, table, time_at, options, numbers, provenance)
    seconds, lines, runs = times.seconds, rows.lines, stretches(rows.series)
    for run in runs if times.period else ():
        ordering.pass_midnight(seconds[run], times.period, lines[run], provenance)

    values = np.full((len(lines), len(names)), np.nan)
    members = [rows.series == names.index(name) if series_by else slice(None) for name in names]
    for j, (i, own) in enumerate(zip(values_at, members, strict=True)):
        name = names[j] if series_by else table.names[i]
        values[own, j] = read_values(rows.cells[i][own], name, lines[own], options.missing, numbers, provenance)
        if labels_at and (series_by or j == 0):
            labels = ((table.names[k], rows.cells[k]) for k in labels_at)
            check_unmixed(seconds, values[:, j], labels, table.names[i], series_by, provenance)

    # Copying the time as text takes the most memory, so the other cells go first.
    rows.cells = {i: rows.cells[i] for i in time_at}
    original = pd.DataFrame({"time_s": seconds})
    if options.time_step is None:
        original = pd.concat([_copied(rows.cells[i]) for i in time_at], axis=1).set_axis(time_names, axis=1)

    time_report = {"columns": time_names, "form": times.form, "clock": times.clock, "origin": times.origin}
    time_report |= ordering.settle(times, runs, members if series_by else [slice(None)], lines, provenance)
    if series_by:
        first, values = side_by_side(seconds, rows.series, values)
        seconds, lines, original = seconds[first], lines[first], original.iloc[first].reset_index(drop=True)
    else:
        names = tuple(table.names[i] for i in values_at)
    report = {
        "source": provenance.source,
        **provenance.how,
        "time": time_report,
        "missing": [str(value) for value in options.missing],
        "rows": len(lines),
        "gaps": dict(zip(names, np.isnan(values).sum(axis=0).tolist(), strict=True)),
        "skipped": provenance.skipped,
        "warnings": list(dict.fromkeys(provenance.warnings)),
    }
    order = np.argsort(seconds, kind="stable")
    log = Log(provenance.source, seconds, times.origin, times.clock, original, names, values, lines, order, report)
    return log, chosen


@dataclass
class _Rows:
    """The rows still in play: the line and the series of each, and the cells of some columns by position."""

    lines: np.ndarray
    series: np.ndarray
    cells: dict[int, Column]

    def keep(self, kept: np.ndarray) -> None:
        if not kept.all():
            self.lines, self.series = self.lines[kept], self.series[kept]
            self.cells = {i: column[kept] for i, column in self.cells.items()}


def _gather(
    table: OpenTable, time_at: list[int], groups: Sequence[Names], long: list[str], provenance: Provenance
) -> tuple[_Rows, list[list[str]], list[int], list[int]]:
    """The rows, the names in each group, the column of each name's readings, and the columns that may name series."""
    chosen = [split_names(group, table.names) for group in groups]
    wanted = [name for group in chosen for name in group]
    # The options serve every file of a command, and not all of them need be long.
    keys = split_names(long[0], table.names) if long else []
    if any(key.isdecimal() or matches(key, table.names) for key in keys) or (
        long and not all(name.isdecimal() or matches(name, table.names) for name in wanted)
    ):
        *key_at, value_at = (find_column(name, table.names, provenance) for name in (*keys, long[1]))
        values_at = [value_at]
    else:
        key_at, values_at = [], [_find_readings(name, table, provenance) for name in wanted]
    labels_at = label_columns(table.names, table.head, time_at + key_at + values_at)
    lines, cells = table.take(time_at + key_at + values_at, labels_at)
    if not len(lines):
        raise provenance.error("has no data rows.")
    rows = _Rows(lines, np.zeros(len(lines), np.int8), cells)
    if key_at:
        chosen, rows.series = choose_series(joined([cells[i] for i in key_at]), long[0], groups, provenance)
        provenance.how |= {"series_by": [table.names[i] for i in key_at], "value": table.names[value_at]}
        provenance.skip("other series", lines[rows.series < 0])
        rows.keep(rows.series >= 0)
        values_at *= sum(map(len, chosen))
    return rows, chosen, values_at, labels_at


def _time_rows(
    rows: _Rows, table: OpenTable, at: list[int], options: ReadOptions, numbers: NumberReader, provenance: Provenance
) -> Times:
    """The time of each row. Rows that have none are dropped."""
    names, parts = [table.names[i] for i in at], [rows.cells[i] for i in at]
    if options.time_step is not None:
        return count_rows(parts, rows.series, rows.lines, options.time_step, options.time_unit, provenance)
    column = joined(parts)
    times = read_times(column, names, table.units[at[0]], rows.lines, options, numbers, provenance)
    rows.keep(kept := timed_rows(times, column, " ".join(names), rows.lines, provenance))
    return replace(times, seconds=times.seconds[kept])


def _find_readings(name: str, table: OpenTable, provenance: Provenance) -> int:
    """The position of a column. A name that is instead a series of a long table gets the flags for that."""
    if not matches(name, table.names) and not name.strip().isdecimal():
        labels = label_columns(table.names, table.head, ())
        for i, cells in table.take([], labels)[1].items() if labels else ():
            if matches(name, list(set(as_text(cells).tolist()))):
                raise provenance.error(
                    f"{shown(name)} is no column, but a series in column {shown(table.names[i])}. "
                    f"Give --series-by {shown(table.names[i])}, and the column of its readings as --value."
                )
    return find_column(name, table.names, provenance)


def _copied(column: Column) -> pd.Series:
    if isinstance(column, np.ndarray):
        return pd.Series(column.astype(object), dtype=object)
    return column.reset_index(drop=True)
