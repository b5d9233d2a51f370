"""Reads the lists `metrics` and `over_time` of a study."""

from collections.abc import Callable
from typing import Any

import msgspec

from jaxtransfer import _checks as checks
from jaxtransfer import metrics
from jaxtransfer.studies import schema
from jaxtransfer.studies.measures import KINDS, OWN, SUFFIXES, Measure
from jaxtransfer.studies.python_objects import MARK, called
from jaxtransfer.studies.schema import Document

_OF_COMPONENTS = ("mnse", "tnse", "rmse", "mne", "nees", "nis", "trust")


def with_names(document: Document) -> Document:
    """Each function among the metrics becomes a table with its name. Those of `jt.metrics` become their words."""

    def word(function: object) -> object:
        return next((name for name in metrics.__all__ if function is getattr(metrics, name)), function)

    def named(spec: object) -> object:
        if isinstance(spec, dict) and callable(spec.get("type")):
            return {"name": called(spec["type"])} | spec | {"type": word(spec["type"])}
        return named({"type": spec}) if callable(spec) else spec

    lists = {key: [named(spec) for spec in getattr(document, key)] for key in ("metrics", "over_time")}
    return msgspec.structs.replace(document, **lists)


def read(document: Document) -> tuple[dict[str, Measure], dict[str, Measure], dict[str, Callable[..., Any]]]:
    """By name: the measures of each run, those of each step, and the user's functions among them."""
    declared: dict[str, schema.Metric] = {}
    found: dict[str, dict[str, Measure]] = {"metrics": {}, "over_time": {}}
    for key, measures in found.items():
        with schema.place(key):
            for spec in getattr(document, key):
                metric = (declared.get(spec) if isinstance(spec, str) else None) or _metric(spec)
                name = metric.name
                if name in measures or name in document.axes or declared.setdefault(name, metric) != metric:
                    raise ValueError(f"the name '{name}' is used twice")
                components = tuple(metric.components) if metric.components else None
                measures[name] = Measure(OWN if _is_own(metric) else metric.type, components, key == "over_time")
    derived = {name + suffix for name in found["over_time"] for suffix in SUFFIXES}
    for name in sorted((derived and derived | {"step"}) & {*declared, *document.axes}):
        raise ValueError(f"over_time: its results need the name '{name}', which an axis or a metric has")
    return found["metrics"], found["over_time"], {name: m.type for name, m in declared.items() if _is_own(m)}


def _is_own(metric: schema.Metric) -> bool:
    return callable(metric.type) or (isinstance(metric.type, str) and metric.type.startswith(MARK))


def _metric(spec: object) -> schema.Metric:
    metric = schema.convert({"name": spec, "type": spec} if isinstance(spec, str) else spec, schema.Metric)
    if not _is_own(metric):
        checks.choice(metric.type, "a metric", KINDS)
    if metric.name == "<lambda>":
        raise ValueError('a lambda has no name: write {"name": "my_metric", "type": lambda result, truth: ...}')
    schema.check_name(metric.name)
    if metric.components and metric.type not in _OF_COMPONENTS:
        raise ValueError(f"{metric.name if _is_own(metric) else metric.type} takes no components")
    return metric
