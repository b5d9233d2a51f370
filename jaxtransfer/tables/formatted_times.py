"""Times whose fields need a format: given as one, split over columns, or packed into digits such as HHMM."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .cells import TEXT, contains
from .log import Times
from .names import folded
from .provenance import Provenance, shown
from .zones import on_calendar, split_stamps

_DAY = 86400
_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)
# A column's field, by its name and then its first cell. 'mm' is the month, or after an hour the minute.
_FIELDS = (
    ("%Y", r"year|yr|yy|yyyy|y", r"\d{4}"),
    ("%y", r"year|yr|yy|y", r"\d\d?"),
    ("%m", r"month|mon?|mm", r"\d\d?"),
    ("%j", r"doy|day of year|j(?:ulian)? ?day|julian|ddd", r"\d{1,3}"),
    ("%d", r"day|dd|dy|da|d", r"\d\d?"),
    ("%H%M%S", r".*hhmmss.*", r"\d{1,6}(?:\.\d+)?"),
    ("%H%M", r".*(?:hhmm|hrmn|hour ?minute).*", r"\d{1,4}"),
    ("%H", r"hours?|hr|hh|h", r"\d\d?"),
    ("%M", r"minutes?|min|mi|mn|mm", r"\d\d?"),
    ("%S", r"seconds?|sec|ss|s", r"\d\d?(?:\.\d+)?"),
    ("%Y-%m-%d", r".*", r"\d{4}-\d\d-\d\d"),
    ("%Y%m%d", r"date|yyyymmdd", r"(?:19|20)\d\d[01]\d[0-3]\d"),
)
_DIGITS = re.compile(r"(?:%[YyjmdHMS])+")
# What a number of so many digits may be.
_PACKED = {4: "%H%M", 5: "%H%M%S", 6: "%H%M%S %Y%m %y%m%d %d%m%y", 7: "%Y%j", 10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}
_DOTTED = {"%Y.%m": r"(?:19|20)\d\d\.(?:0[1-9]|1[0-2])", "%m.%Y": r"(?:0[1-9]|1[0-2])\.(?:19|20)\d\d"}
_WHOLE = re.compile(r"(?:[Yy](?:m|md|j)|[Yy](?:md|j)H(?:MS?)?|HMS?)")


def format_of(names: Sequence[str], cells: np.ndarray) -> str | None:
    """The format that the names of the time's columns spell out, such as those of year, month, day and hour."""
    parts: list[str] = next((cell.split(" ") for cell in cells[:100].tolist() if cell[:1].isdigit()), [])
    if len(parts) != len(names):
        return None
    fields: list[str] = []
    for name, part in zip(names, parts, strict=True):
        fits = [
            field
            for field, spelling, cell in _FIELDS
            if re.fullmatch(spelling, folded(name)) and re.fullmatch(cell, part.removesuffix(".0"))
        ]
        fields.append(fits[-1 if fields[-1:] == ["%H"] else 0] if fits else "?")
    letters = sorted(re.sub("[-%]", "", "".join(fields)), key="YymjdHMS?".index)
    return " ".join(fields) if _WHOLE.fullmatch("".join(letters)) else None


def read_formatted(cells: np.ndarray, form: str, lines: np.ndarray, zone: str | None, provenance: Provenance) -> Times:
    """Parse times by a strptime format."""
    try:
        if "%" not in form:
            raise ValueError("it has no % field")
        whole, fraction = _parse(cells, form)
    except (ValueError, re.error) as error:
        raise provenance.error(f"--time-format {shown(form)} is not valid: {error}.") from None
    if re.search("%[YydjbBmcxG]", form):
        return on_calendar(whole, fraction, "%z" in form.lower(), form, lines, zone, provenance)
    return Times(whole % _DAY + fraction, 0, "time of day", "times of day", _DAY if re.search("%[HIX]", form) else 3600)


def _parse(cells: np.ndarray, form: str) -> tuple[np.ndarray, np.ndarray]:
    """Whole seconds and fractions. Fields that are numbers may lack their leading zeros, and the hour may be 24."""
    texts, words = pd.Series(cells.astype(object), dtype=object), form.removesuffix(".%f").split()
    extra = np.zeros(len(cells))
    complete = len(words) == 1 and form.startswith("%Y") and not contains(cells, ".").any()
    if words and _DIGITS.fullmatch(words[-1]) and not re.search("%[cxX]", form) and not complete:
        parts = texts.str.split(n=len(words) - 1, expand=True).reindex(columns=range(len(words)))
        texts, form = pd.Series("", texts.index, dtype=object), " ".join(words)
        for i, word in enumerate(words):
            codes, distinct = pd.factorize(parts[i], use_na_sentinel=False)
            padded, seconds = zip(*(_padded(str(part), word) for part in distinct), strict=True)
            texts = texts + np.array([" " * (i > 0) + part for part in padded], object)[codes]
            extra += np.array(seconds)[codes]
    stamps = pd.to_datetime(texts.mask(texts.isin(["now", "today"])), format=form, utc=True, errors="coerce")
    whole, fraction = split_stamps(stamps)
    return whole + extra // 1, fraction + extra % 1


def _padded(part: str, word: str) -> tuple[str, float]:
    """One part of a time as strptime needs it, and the seconds that were taken off for that."""
    if not _DIGITS.fullmatch(word):
        return part, 0
    digits, _, tail = part.partition(".")
    if not (digits + tail).isdecimal() or (tail.strip("0") and not word.endswith("S")):
        return "?", 0
    digits = digits.zfill(0 if word.startswith("%Y") else sum(_WIDTHS[letter] for letter in word[1::2]))
    if word.startswith("%H") and digits == "24".ljust(len(word), "0"):
        return "0" * len(word), _DAY
    return digits, float(f"0.{tail}")


def check_not_packed(values: np.ndarray, head: list[str], name: str, provenance: Provenance) -> None:
    """Stop if numbers such as 1059, 1100 are a clock or a calendar: their steps are even as that, and not as counts."""
    for form, spelling in _DOTTED.items():
        if len(set(head)) > 2 and all(re.fullmatch(spelling, cell) for cell in head):
            raise provenance.error(
                f"column {shown(name)} looks like months. Give --time-format {form} or --time-unit s."
            )
    counts = np.floor(values[~np.isnan(values)][:200_000])
    counts = counts[np.diff(counts, prepend=np.nan) != 0][:2000]
    if len(counts) < 4 or counts.min() < 0:
        return
    cells, digits = counts.astype(np.int64).astype(TEXT), len(f"{counts.max():.0f}")
    for form in _PACKED.get(max(digits, 4), "").split():
        seconds = _parse(cells, form)[0]
        if np.isnan(seconds).any() or ("%H" in form and (counts % 100 >= 60).any()):
            continue
        steps = np.abs([np.diff(counts), np.diff(seconds)])
        if form.startswith("%H"):
            steps[1] = np.minimum(steps[1] % _DAY, -steps[1] % _DAY)
        as_counts, as_clock = np.log((steps + 1e-9) / np.quantile(steps + 1e-9, 0.25, axis=1, keepdims=True))
        carries = np.abs(as_counts - as_clock) > 0.2
        even = carries.any() and np.median(np.abs(as_clock[carries])) < min(1, np.median(as_counts[carries]) - 0.2)
        spelled = re.sub("%(.)", lambda field: field[1].upper().replace("J", "D") * _WIDTHS[field[1]], form)
        message = f"column {shown(name)} looks like {spelled}, not a count. "
        message += f"Give --time-format {form}, or --time-unit s if it counts seconds."
        if even and len(counts) >= 10:
            raise provenance.error(message)
        hinted = re.fullmatch(r"0\d{3}(?:\d\d)?", "".join(head[:1])) or re.search(
            r"\b(?:utc|gmt|[a-z]st|month)\b", folded(name)
        )
        if even or hinted:
            provenance.warn(message)
            break
