"""Long tables, in which one column names the series and another holds the readings of them all."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .frames import Column, as_text
from .names import Names, folded, matches, split_names
from .provenance import Provenance, listing, shown


def choose_series(
    key: Column, label: str, groups: Sequence[Names], provenance: Provenance
) -> tuple[list[list[str]], np.ndarray]:
    """The series that each group asks for, and for each row its series' first place among them all, or -1."""
    codes, distinct = pd.factorize(as_text(key.convert_dtypes() if isinstance(key, pd.Series) else key).astype(object))
    present = distinct.tolist()
    chosen: list[list[str]] = []
    for group in groups:
        chosen.append([])
        for wanted in split_names(group, present):
            if len(found := matches(wanted, present)) != 1:
                raise provenance.error(f"has no series {shown(wanted)}. Column {shown(label)} has {listing(present)}.")
            chosen[-1].append(present[found[0]])
    names = [name for group in chosen for name in group]
    spellings = {_letters(name): name for name in names}
    for other in present:
        if other not in names and (name := spellings.get(_letters(other))):
            provenance.warn(f"the rows of {shown(other)} were left out, though it may be a misspelt {shown(name)}.")
    return chosen, np.array([names.index(name) if name in names else -1 for name in present])[codes]


def _letters(name: str) -> str:
    return re.sub(r"[\s.,]", "", folded(name))


def stretches(series: np.ndarray) -> list[slice]:
    """The runs of rows that one clock wrote: each series if they come one after another, or else the whole table."""
    starts = np.flatnonzero(np.diff(series)) + 1
    if not len(starts) or len(starts) >= len(np.unique(series)):
        return [slice(None)]
    return [slice(start, end) for start, end in zip([0, *starts], [*starts, None], strict=True)]


def side_by_side(seconds: np.ndarray, series: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first long row of each wide row, in time order, and the wide `values`.

    Series share a row where their times are equal. A time that one series repeats gets further rows.
    """
    frame = pd.DataFrame({"time": seconds, "series": series})
    frame["turn"] = frame.groupby(["time", "series"]).cumcount()
    place = frame.groupby(["time", "turn"]).ngroup().to_numpy()
    return np.unique(place, return_index=True)[1], pd.DataFrame(values).groupby(place).first().to_numpy(copy=True)
