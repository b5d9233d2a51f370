"""Which panels the figure of a study has."""

import itertools
from collections.abc import Collection

import msgspec
import numpy as np

from jaxtransfer import _checks as checks
from jaxtransfer.studies import schema
from jaxtransfer.studies.schema import StudyPanel, Table
from jaxtransfer.studies.study import Study
from jaxtransfer.tuning.settings import same

_MOST_PANELS = 12
_POINTS_OVER_TIME = 3


def choose(study: Study, metrics: Collection[str]) -> tuple[list[StudyPanel], list[StudyPanel]]:
    """The panels along an axis, and those over time: of each kind the study's own, if it has any."""
    numeric = [name for name, axis in study.axes.items() if not isinstance(axis.values[0], str)]
    x = next(iter(numeric or study.axes), None)
    series = [f"{name}_over_time" for name in study.over_time]
    along, over_time = [], []
    for number, table in enumerate(study.document.panels):
        with schema.place(f"[[panels]] {number}"):
            panel = schema.convert(table, StudyPanel)
            _check(study, [*metrics, *series], panel)
            if panel.metric not in series:
                along.append(msgspec.structs.replace(panel, x=panel.x or x))
            elif panel.x:
                raise ValueError(f"{panel.metric} is drawn along the steps, so it takes no x")
            else:
                over_time.append(panel)
    if not study.document.panels:  # one per metric and named case, along the first axis of numbers
        named = [name for name in study.axes if name not in numeric and name != x]
        cases = itertools.product(metrics, *(study.axes[name].values for name in named))
        along = [
            StudyPanel(metric, x, at=dict(zip(named, at, strict=True)), title=", ".join(at))
            for metric, *at in itertools.islice(cases, _MOST_PANELS)
        ]
    if series and not over_time:  # one per metric at the first, middle and last points of the grid
        grid = study.grid()
        points = [grid[i] for i in np.unique(np.linspace(0, len(grid) - 1, _POINTS_OVER_TIME).astype(int))]
        over_time = [StudyPanel(name, at=point, title=words(point)) for name in series for point in points][
            :_MOST_PANELS
        ]
    return along, over_time


def words(point: Table) -> str:
    return ", ".join(value if isinstance(value, str) else f"{axis} = {value:g}" for axis, value in point.items())


def _check(study: Study, metrics: list[str], panel: StudyPanel) -> None:
    checks.choice(panel.metric, "metric", metrics)
    for label in panel.filters:
        checks.choice(label, "a filter", study.document.filters)
    for name in [*panel.at, *([panel.x] if panel.x else [])]:
        checks.choice(name, "an axis", study.axes)
    for name, value in panel.at.items():
        if not any(same(value, option) for option in study.axes[name].values):
            checks.choice(value, name, study.axes[name].values)
