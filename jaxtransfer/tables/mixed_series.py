"""Noticing that a column of readings mixes several series, which another column tells apart."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from .cells import is_word, unwrapped
from .frames import Column
from .provenance import Provenance, listing, shown

_SERIES_NAME = re.compile(
    r"(?:.*[\W_])?(?:sensor|series|device|node|mote|channel|station|site|entity|topic|tag|probe|metric|variable"
    r"|parameter|field|measurement|host|location|name|id)(?:[\W_]?(?:id|name|no|number|code|type))?",
    re.I,
)
_ZONE_NAME = re.compile(r"tz|time.?zone", re.I)  # It explains the hour that repeats in autumn.
_MOST_LABELS = 4
_ROWS_JUDGED = 5000


def label_columns(names: Sequence[str], head: list[list[str]], used: Collection[int]) -> list[int]:
    """The few other columns that may name a series, the likeliest first."""
    ranks = {}
    for i, name in enumerate(names[:200]):
        cells = [row[i].strip() for row in head if i < len(row)]
        distinct = set(cells) - {""}
        named, few = bool(_SERIES_NAME.fullmatch(name[:100])), len(distinct) <= len(cells) / 2
        text = any(is_word(unwrapped(cell)) for cell in cells[-5:])
        whole = len(distinct) > 1 and all(map(str.isdecimal, distinct))
        if i not in used and not _ZONE_NAME.match(name) and (named or (few and (text or whole))):
            ranks[i] = (not named, len(distinct) < 2, not text, len(distinct))
    return sorted(ranks, key=ranks.__getitem__)[:_MOST_LABELS]


def check_unmixed(
    seconds: np.ndarray,
    values: np.ndarray,
    labels: Iterable[tuple[str, Column]],
    name: str,
    series_by: str | None,
    provenance: Provenance,
) -> None:
    """Stop if one of `labels` clearly parts the column `name` into series, and warn if it may."""
    rows = np.flatnonzero(~np.isnan(values))
    if (np.diff(seconds[rows]) >= 0).all():
        rows = rows[:_ROWS_JUDGED]
    for label, column in labels:
        cells = column[rows].astype(object) if isinstance(column, np.ndarray) else column.iloc[rows]
        try:
            codes, series = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:  # A frame's cells may be lists.
            continue
        if not 2 <= len(series) <= len(rows) / 2:
            continue
        named, text = bool(_SERIES_NAME.fullmatch(label[:100])), any(is_word(str(cell)) for cell in series[:5])
        if (sure := _mixed(codes, seconds[rows], values[rows], named=named, text=text)) is not None:
            keys = shown(f"{series_by},{label}" if series_by else label)
            message = (
                f"column {shown(label)} {'holds' if sure else 'may hold'} {len(series)} series ({listing(series, 5)}), "
                f"whose readings are mixed in {shown(name)}. Give --series-by {keys} --value {shown(name)}, and name "
                "series in place of columns, as --target and --source."
            )
            if sure:
                raise provenance.error(message)
            provenance.warn(message)


def _mixed(codes: np.ndarray, seconds: np.ndarray, values: np.ndarray, *, named: bool, text: bool) -> bool | None:
    """True if the labels are surely series, False if they may be, and None if they are a state, a flag or a reading."""
    counts = np.bincount(codes)
    others = len(codes) - counts.max()
    in_time, by_label = np.argsort(seconds, kind="stable"), np.lexsort((seconds, codes))
    switch, same = np.diff(codes[in_time]) != 0, np.diff(codes[by_label]) == 0
    if others < 2 or switch.sum() < max(3, others / 2):
        return None  # Series run side by side, and states follow one another.
    own_steps, owners = np.diff(seconds[by_label])[same], codes[by_label][1:][same]

    # The labels explain why times repeat, or why they start again.
    repeated, left = np.count_nonzero(np.diff(seconds[in_time]) == 0), np.count_nonzero(own_steps == 0)
    apart = repeated - left >= others / 2 and (named or left <= repeated / 50)
    apart |= np.count_nonzero(np.diff(codes)) == len(counts) - 1 < switch.sum() / 2
    # The readings leap from one label to the next, but not within a label.
    leaps = np.median(np.abs(np.diff(values[in_time])[switch])) > 5 * np.median(np.abs(np.diff(values[by_label])[same]))
    # Sensors report at a steady rate. A class that is derived from the readings does not.
    steps = [own_steps[owners == code] for code in np.argsort(counts)[-2:]]
    steady = all(len(own) > 3 and np.mean(np.abs(own - np.median(own)) < np.median(own) / 4) > 0.8 for own in steps)
    if (apart and (named or text or leaps)) or (leaps and (named or (text and steady))):
        return bool(named or others >= (4 if apart and leaps else 8))  # A few rows may fall so by chance.
    return False if apart or named or (leaps and steady) else None
