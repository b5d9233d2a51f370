"""Which panels the figure of a study has."""

import itertools

import msgspec

from jaxtransfer import _checks as checks
from jaxtransfer.studies import schema
from jaxtransfer.studies.schema import Panel
from jaxtransfer.studies.study import Study
from jaxtransfer.tuning.settings import same

_MOST_PANELS = 12


def panels(study: Study, metrics: list[str]) -> list[Panel]:
    """The study's own panels; or one per metric and named case, along the first axis of numbers."""
    numeric = [name for name, axis in study.axes.items() if not isinstance(axis.values[0], str)]
    x = next(iter(numeric or study.axes), None)
    if not study.document.panels:
        named = [name for name in study.axes if name not in numeric and name != x]
        cases = itertools.product(metrics, *(study.axes[name].values for name in named))
        return [
            Panel(metric, x, at=dict(zip(named, at, strict=True)), title=", ".join(at))
            for metric, *at in itertools.islice(cases, _MOST_PANELS)
        ]
    chosen = []
    for number, table in enumerate(study.document.panels):
        with schema.place(f"[[panels]] {number}"):
            panel = schema.convert(table, Panel)
            _check(study, metrics, panel)
            chosen.append(msgspec.structs.replace(panel, x=panel.x or x))
    return chosen


def _check(study: Study, metrics: list[str], panel: Panel) -> None:
    checks.choice(panel.metric, "metric", metrics)
    for label in panel.filters:
        checks.choice(label, "a filter", study.document.filters)
    for name in [*panel.at, *([panel.x] if panel.x else [])]:
        checks.choice(name, "an axis", study.axes)
    for name, value in panel.at.items():
        if not any(same(value, option) for option in study.axes[name].values):
            checks.choice(value, name, study.axes[name].values)
