"""Deciding what kind of time a column holds, and reading it."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .cells import WRAPPED, is_gap, plain
from .formatted_times import check_not_packed, format_of, read_formatted
from .frames import Column, as_text
from .log import Times
from .numerals import NumberReader, unwrap
from .numeric_times import SECONDS, check_range, doubt_unit, from_counts, split_exactly, unit_in
from .options import ReadOptions
from .provenance import Provenance, shown
from .text_times import read_stamps
from .zones import offset_in, offset_of, on_calendar, split_stamps

_NUMBER = re.compile(r"[-+]?[\d,' ]*(?:\.\d*)?(?:e[-+]?\d+)?|\d{1,3}(?:\.\d{3})+(?:,\d*)?", re.I)
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SERIAL_1970 = 25569
_SERIALS_1990_TO_2050 = (32874, 54789)


def joined(parts: Sequence[Column]) -> Column:
    """One column from a time, or a key, that is split over several."""
    if len(parts) == 1:
        return parts[0]
    # A date cell of a spreadsheet or a frame carries a midnight that is not meant.
    text = np.strings.replace(as_text(parts[0]), " 00:00:00", "")
    empty = text == ""
    for part in parts[1:]:
        clock = np.strings.replace(as_text(part), "0 days ", "")
        empty |= clock == ""
        text = np.strings.add(np.strings.add(text, " "), clock)
    text[empty] = ""
    return text


def read_times(
    column: Column,
    names: Sequence[str],
    unit_label: str,
    lines: np.ndarray,
    options: ReadOptions,
    numbers: NumberReader,
    provenance: Provenance,
) -> Times:
    """Parse a time that was joined from the columns `names`. `unit_label` is its cell in the unit row, if any."""
    offset = offset_in(" ".join([*names, unit_label]))
    stated = replace(options, timezone=offset or options.timezone)
    times = _read(column, names, unit_label, lines, stated, numbers, provenance)
    if offset and "timezone" in provenance.how:
        provenance.how["header_offset"] = int(offset_of(offset))
        if options.timezone and offset_of(options.timezone) != offset_of(offset):
            provenance.warn(f"the header gives the zone as UTC{offset}, which was used in place of --timezone.")
    elif times.clock == "local" and (title := offset_in(provenance.titles)) not in (None, "+0"):
        provenance.warn(f"a title mentions UTC{title}. If the times are in that zone, give --timezone={title}.")
    return times


def count_rows(
    parts: Sequence[Column],
    series: np.ndarray,
    lines: np.ndarray,
    step: float,
    unit: str | None,
    provenance: Provenance,
) -> Times:
    """Times for a log that has none. `parts` are the columns given as its time, which must be empty."""
    if any((as_text(part) != "").any() for part in parts):
        raise provenance.error("has a time of its own. Give --time or --time-step, not both.")
    if (holes := np.diff(lines) > 1).any() and "series_by" not in provenance.how:
        provenance.warn("the rows skipped before this one were given no time step.", lines[holes.argmax() + 1])
    step = float(step * SECONDS["d" if unit == "excel" else unit or "s"])
    counts = pd.Series(series).groupby(series).cumcount().to_numpy()
    # Rounded, so that three steps of 0.1 are 0.3.
    return Times((counts * step).round(9 - int(np.log10(step))), 0, "number", f"steps of {step:g} s")


def timed_rows(times: Times, column: Column, name: str, lines: np.ndarray, provenance: Provenance) -> np.ndarray:
    """Which rows have a time. A few without one are totals or footers; many mean a wrong reading."""
    kept = ~np.isnan(times.seconds)
    texts, dropped = as_text(column[~kept]), lines[~kept]
    empty = np.fromiter(map(is_gap, texts), bool, len(texts))
    if not empty.all():
        count, first = int((~empty).sum()), empty.argmin()
        message = f"{shown(texts[first])} in column {shown(name)} is not a time ({count} such rows)."
        with_digits = sum(any(map(str.isdigit, text)) for text in texts.tolist())
        if not kept.any() or with_digits > max(2, len(lines) / 10):
            raise provenance.error(f"{message} Check --time, or give its --time-format.", dropped[first])
        provenance.warn(f"{message} They were skipped.", dropped[first])
    if not kept.any():
        raise provenance.error(f"column {shown(name)} holds no times. Check --time, or give a --time-step.")
    if empty.any():
        provenance.warn(f"has no time ({empty.sum()} such rows). They were skipped.", dropped[empty.argmax()])
    provenance.skip("no time", dropped[empty])
    provenance.skip("unreadable time", dropped[~empty])
    return kept


def _read(
    column: Column,
    names: Sequence[str],
    unit_label: str,
    lines: np.ndarray,
    options: ReadOptions,
    numbers: NumberReader,
    provenance: Provenance,
) -> Times:
    name, head = " ".join(names), as_text(column[:100])
    if isinstance(column, pd.Series) and column.dtype.kind == "M":
        whole, fraction = split_stamps(column)
        return on_calendar(whole, fraction, column.dt.tz is not None, "dates", lines, options.timezone, provenance)
    if isinstance(column, pd.Series) and column.dtype.kind == "m":
        return Times(column.dt.total_seconds().to_numpy(float, na_value=np.nan), 0, "number", "durations")
    if form := options.time_format or (not options.time_unit and format_of(names, head)):
        return read_formatted(as_text(column), form, lines, options.timezone, provenance)
    middle = WRAPPED.fullmatch(head[len(head) // 2][:80])
    if isinstance(column, np.ndarray) and middle and middle[3].strip() in ("", "]", unit_in(middle[3]), "sec"):
        column, label, unit = unwrap(column, name, lines, provenance)
        unit_label = unit or label.rstrip(":") or unit_label
    if isinstance(column, np.ndarray) and (len(names) > 1 or not _holds_numbers(column)):
        return read_stamps(column, lines, options, provenance)

    if isinstance(column, np.ndarray):
        values = numbers.read(column, name, lines)
    else:
        values = column.to_numpy(np.float64, na_value=np.nan)
    check_range(values, name, lines, provenance)
    if np.isnan(values).all():
        return Times(values, 0, "number", "numbers")
    if options.time_unit == "excel":
        # A serial date resolves about a microsecond; spreadsheets keep milliseconds.
        whole, millis = np.divmod(np.rint((values - _SERIAL_1970) * 86_400_000), 1000)
        return on_calendar(whole, millis / 1000, False, "serial dates", lines, options.timezone, provenance)

    text = np.strings.replace(column, ",", ".") if isinstance(column, np.ndarray) else None
    whole, fraction = split_exactly(values, text)
    if isinstance(column, pd.Series) and column.dtype.kind in "iu":
        whole = column.to_numpy(np.int64, na_value=0)
    stated = options.time_unit or unit_in(unit_label) or unit_in(name)
    if stated is None and (compact := _compact_dates(values, lines, options, provenance)) is not None:
        return compact
    if options.time_unit is None and stated in (None, "s", "min", "h"):
        check_not_packed(values, [] if stated else head.tolist(), name, provenance)
    times = from_counts(whole, fraction, stated)
    if stated is None:
        low, high = _SERIALS_1990_TO_2050
        if low <= np.nanmin(values) and np.nanmax(values) < high:
            provenance.warn(f"{shown(name)} was read as seconds. For serial dates, give --time-unit excel.")
        doubt_unit(times, name, provenance)
    return times


def _holds_numbers(cells: np.ndarray) -> bool:
    filled = cells[cells != ""]
    sample = [plain(cell) for cell in filled[:: len(filled) // 100 + 1].tolist() if not is_gap(cell)]
    sample = [cell for cell in sample if len(cell) <= 100 and any(map(str.isdigit, cell))]
    numeric = sum(bool(_NUMBER.fullmatch(cell)) and not re.match(r"\d{8} ", cell) for cell in sample)
    return 2 * numeric >= len(sample)


def _compact_dates(values: np.ndarray, lines: np.ndarray, options: ReadOptions, provenance: Provenance) -> Times | None:
    """Read numbers such as 20240304103000 as dates, if every one of them is a date."""
    known = ~np.isnan(values)
    low, high = (f"{bound:.0f}" for bound in (values[known].min(), values[known].max()))
    form = _COMPACT.get(len(low))
    if form is None or len(high) != len(low) or not "1970" <= low <= high < "2100" or (values[known] % 1).any():
        return None
    cells = as_text(pd.Series(values).astype("Int64"))
    times = read_formatted(cells, form, lines, options.timezone, provenance)
    if np.isnan(times.seconds[known]).any():
        return None
    if len(low) == 10:
        message = f"{low} may be a date and an hour, or epoch seconds. Give --time-format {form} or --time-unit s."
        raise provenance.error(message, lines[np.nanargmin(values)])
    return times
