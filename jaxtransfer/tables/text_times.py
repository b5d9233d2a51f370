"""Times written as text: dates, times of day, or both."""

import re

import numpy as np
import pandas as pd

from .cells import plain
from .dates import read_days
from .log import Times
from .options import ReadOptions
from .provenance import Provenance, shown
from .zones import offset_of, on_calendar, split_stamps

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d.*)?|\d{8}T\d{4}.*")
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,6}):(\d\d?)(?::(\d\d?))?(?:[.,](\d+)|:(\d{3}))?(?![\d:]) *(?:([ap])\.? ?m\b\.?)?"
    r" *((?:UTC|GMT)? ?[-+]\d\d?:?(?:\d\d)?|[a-z]{1,5}\b)?",
    re.I,
)
_DAYS = re.compile(r"(\d{1,6}) days?,?")
_DAY = 86400


def read_stamps(cells: np.ndarray, lines: np.ndarray, options: ReadOptions, provenance: Provenance) -> Times:
    """Parse text times: ISO 8601 in one vectorised pass, and anything else row by row."""
    iso = [bool(_ISO.fullmatch(cell)) for cell in cells[:100].tolist()]
    if 2 * sum(iso) <= len(iso):
        return _free_form(cells, lines, options, provenance)

    texts = cells.astype(object)
    texts[np.strings.str_len(cells) < 10] = ""  # pandas would take 'now', '2024' and the like.
    zoned = np.strings.endswith(cells, "Z")
    zoned |= (np.strings.rfind(cells, "+") > 10) | (np.strings.rfind(cells, "-") > 10)
    whole, fraction = np.empty((2, len(cells)))
    for rows in (zoned, ~zoned):
        stamps = pd.to_datetime(pd.Series(texts[rows], dtype=object), format="ISO8601", utc=True, errors="coerce")
        whole[rows], fraction[rows] = split_stamps(stamps)
    others = cells[np.isnan(whole) & (cells != "")]
    if any(_CLOCK.search(cell[:100]) for cell in others.tolist()) and "-" in "".join(cells[:100].tolist()):
        return _free_form(cells, lines, options, provenance)
    return on_calendar(whole, fraction, zoned, "ISO 8601", lines, options.timezone, provenance)


def _parts(cell: str) -> tuple[str, float, float, str, str]:
    """The date's text, whole seconds of the clock, their fraction, the zone and the clock's fields."""
    cell = plain(cell) if len(cell) <= 100 else ""
    match = _CLOCK.search(cell)
    if match is None:
        return cell, 0, 0, "", ""
    first, second, third, decimals, millis, half, zone = match.groups()
    fields = "h:m:s" if third else "m:s" if decimals else "h:m"
    hour, minute, seconds = map(int, ("0", first, second) if fields == "m:s" else (first, second, third or "0"))
    valid = (minute < 60 or fields == "m:s") and seconds <= 60 and not (half and hour > 12)
    if half:
        hour = hour % 12 + 12 * (half.lower() == "p")
    clock = 3600 * hour + 60 * minute + seconds if valid else np.nan
    date = f"{cell[: match.start()]} {cell[match.end() :]}".strip()
    if "day" in date and (days := _DAYS.fullmatch(date)):
        date, clock = "", clock + _DAY * int(days[1])
    return date, clock, float("0." + (decimals or millis or "0")), (zone or "").strip(), fields


def _free_form(cells: np.ndarray, lines: np.ndarray, options: ReadOptions, provenance: Provenance) -> Times:
    layout = [("date", "O"), ("clock", "f8"), ("fraction", "f8"), ("zone", "O"), ("fields", "O")]
    parts = np.fromiter(map(_parts, cells), dtype=layout, count=len(cells))
    codes, zones = pd.factorize(parts["zone"])
    offsets = np.array([offset_of(zone) for zone in zones])[codes]
    zoned = ~np.isnan(offsets)
    clock = parts["clock"] - np.nan_to_num(offsets)
    days = read_days(parts["date"], lines, options.date_order, provenance)
    undated = (parts["date"] == "") & (parts["fields"] != "")

    if undated.sum() > np.count_nonzero(~np.isnan(days)):
        fields = set(parts["fields"][undated])
        if fields == {"h:m"}:
            provenance.warn("times were read as hours:minutes. For minutes:seconds, give --time-format %M:%S.")
        seconds = np.where(undated, clock + parts["fraction"], np.nan)
        return Times(seconds, 0, "time of day", "times of day", 3600 if fields == {"m:s"} else _DAY)

    whole = np.where(parts["clock"] <= _DAY, days * _DAY + clock, np.nan)
    unknown = sorted(set(parts["zone"][~zoned & ~np.isnan(whole)]) - {""})
    if unknown and options.timezone is None:
        message = f"the zone {' or '.join(map(shown, unknown[:3]))} has no one meaning. Name it with --timezone."
        line = lines[(parts["zone"] == unknown[-1]).argmax()]
        if len(unknown) > 1:
            raise provenance.error(message, line)
        provenance.warn(message, line)
    return on_calendar(whole, parts["fraction"], zoned, "dates", lines, options.timezone, provenance)
