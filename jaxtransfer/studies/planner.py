"""Turns a study into a plan.

Equal tables give the same object, so a filter that does not depend on an axis is one trial.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxtransfer.filters.base import Filter
from jaxtransfer.filters.bounded import Bounded
from jaxtransfer.models.law import Law
from jaxtransfer.models.model import StateSpace, input_series, observation_matrix
from jaxtransfer.studies import builders, delivery, differences, faults, layers
from jaxtransfer.studies.measures import Measure
from jaxtransfer.studies.python_objects import Tokens
from jaxtransfer.studies.schema import Delivery, Fault, SourceDifference, Table, check_keys, place
from jaxtransfer.studies.study import Study
from jaxtransfer.studies.trials import Feed, Plan, SimulatedSensor, Trial
from jaxtransfer.transfer.rule import Rule
from jaxtransfer.transfer.rules import Fusion
from jaxtransfer.tuning import names

T = TypeVar("T")

_OWN_KEYS = ("model", "sources", "source_filter")
_SOURCE_KEYS = ("model", "filter", "truth", "fault", "difference", *delivery.KEYS)


class _Sender(NamedTuple):
    """A source's data, the model that it believes, its C if that is not the target's, and its own filter."""

    sensor: SimulatedSensor
    model: StateSpace
    C: Array | None
    filter: object
    delivery: Delivery


class _Scene(NamedTuple):
    """What all filters share at one grid point. `target` is the table of the model that they believe."""

    point: Table
    target: Table
    sensor: SimulatedSensor
    senders: list[_Sender]
    functions: Table


def plan(study: Study) -> Plan:
    planner, numbers, cells, sensors = _Planner(study), dict[Trial, int](), [], []
    with jax.enable_x64(study.document.precision == "float64"):
        for point, tables in study.points():
            scene = planner.scene(point, tables)
            sensors.append((scene.sensor, *(sender.sensor for sender in scene.senders)))
            for label, spec in tables["filters"].items():
                cells.append(numbers.setdefault(planner.trial(scene, label, spec), len(numbers)))
    if study.document.settings and not planner.applied:
        raise ValueError("the tuned settings match none of this study's filters")
    metrics = dict(study.metrics)
    if any(isinstance(trial.filter, Bounded) for trial in numbers) and "contradictions" not in study.axes:
        metrics.setdefault("contradictions", Measure("contradictions"))
    # A table can name a class that the user has defined.
    filters = {f.algorithm for trial in numbers for f in (trial.filter, *(feed.filter for feed in trial.feeds)) if f}
    named = any(not type(x).__module__.startswith("jaxtransfer.") for f in filters for x in (f, *f.transfers))
    table = np.reshape(cells, (-1, study.shape[0])).T.reshape(study.shape)
    return Plan(Study.recorded(study.json), list(numbers), table, sensors, metrics, study.has_objects or named)


class _Planner:
    def __init__(self, study: Study) -> None:
        self._document, self._tokens = study.document, Tokens()
        self._made: dict[str, Any] = {}
        self.applied = False

    def _once(self, make: Callable[..., T], *arguments: Any) -> T:
        key = self._tokens([make.__name__, arguments])
        if key not in self._made:
            self._made[key] = make(*arguments)
        return self._made[key]

    def _layer(self, where: str, below: Table, spec: object) -> tuple[Table, StateSpace]:
        with place(where):
            table = layers.merged(below, layers.layer(spec))
            return table, self._once(layers.model, table)

    def scene(self, point: Table, tables: Table) -> _Scene:
        shared = self._layer("[model]", {}, tables["model"])[0]
        truth, true_model = self._layer("[truth]", shared, tables["truth"])
        target = self._layer("[target]", shared, tables["target"])[0]
        with place("inputs"):
            sensor = self._once(_sensor, true_model, tables["inputs"], 0)
        senders, several = [], isinstance(tables["source"], list)
        for number, spec in enumerate(tables["source"] if several else [tables["source"]], 1):
            with place(f"[[source]] {number - 1}" if several else "[source]"):
                senders.append(self._sender(spec, shared, truth, target, sensor, number))
        for name, function in tables["metrics"].items():
            if not callable(function):
                raise ValueError(f"metrics: {name} is a function of the axes, and must return a metric's function")
        return _Scene(point, target, sensor, senders, tables["metrics"])

    def _sender(
        self, spec: Any, shared: Table, truth: Table, target: Table, seen: SimulatedSensor, number: int
    ) -> _Sender:
        spec = {"sensor": spec} if isinstance(spec, Law) else {"model": spec} if isinstance(spec, StateSpace) else spec
        check_keys(spec, (*layers.MODEL_KEYS, *_SOURCE_KEYS))
        with place("model"):
            own = layers.merged(
                layers.layer(spec.get("model", {})), {k: spec[k] for k in spec if k not in _SOURCE_KEYS}
            )
        believed = self._once(layers.model, mine := layers.merged(shared, own))
        # A model with states of its own cannot say how the true ones are observed: it sees what the target does.
        foreign = layers.is_whole(own) and believed.state_size != seen.truth.state_size
        sensing = {key: own[key] for key in (("sensor",) if foreign else layers.SENSOR_KEYS) if key in own}
        with place("truth"):
            actual = spec.get("truth", {})
            actual = {
                k: v for k, v in layers.layer(actual).items() if k in layers.SENSOR_KEYS or isinstance(actual, dict)
            }
            check_keys(actual, layers.SENSOR_KEYS)
            true_model = self._once(layers.model, layers.merged(truth, sensing, actual))
        C = None if foreign else self._own_matrix(mine, target, seen.inputs)
        if C is not None and believed.state_size != true_model.state_size:
            raise ValueError("with its own C, its model must have as many states as the truth")
        with place("fault"):
            fault = None if spec.get("fault") is None else self._once(faults.read, spec["fault"], self._document.steps)
        with place("difference"):
            difference = None if spec.get("difference") is None else self._once(differences.read, spec["difference"])
            if difference is not None and difference.modelled:
                believed = self._once(differences.widened, believed, difference)
        way = self._once(delivery.read, {key: spec[key] for key in delivery.KEYS if key in spec}, self._document.steps)
        sensor = self._once(_sensor, true_model, seen.inputs, number, fault, difference)
        return _Sender(sensor, believed, C, spec.get("filter"), way)

    def _own_matrix(self, mine: Table, target: Table, inputs: Array | None) -> Array | None:
        """A source's C, or None if it observes what the target does."""
        views = [[table.get(key) for key in ("C", "observation")] for table in (mine, target)]
        if self._tokens(views[0]) == self._tokens(views[1]):
            return None
        models = [self._once(layers.model, table) for table in (mine, target)]
        if (C := layers.matrix(mine)) is None:
            if self._once(layers.same_function, *models, inputs):
                return None
            raise ValueError("its observation must be the target's, or a matrix C")
        C = observation_matrix(C, models[0].state_size, "C")
        if (layers.is_whole(mine) or layers.is_whole(target)) and (theirs := layers.matrix(target)) is not None:
            return None if np.array_equal(C, np.atleast_2d(theirs)) else C
        return C

    def trial(self, scene: _Scene, label: str, spec: object) -> Trial:
        where, truth, count = f"[filters.{label}]", scene.sensor.truth, len(scene.senders)
        with place(where):
            table = builders.typed(spec)
        model = self._layer(f"{where} model", scene.target, table.get("model", {}))[1]
        with place(where):
            builders.check_filter_keys(table, _OWN_KEYS)
            if (model.state_size, model.observation_size) != (truth.state_size, truth.observation_size):
                raise ValueError("its model must have as many states and observations as the truth")
            chosen = table.get("sources", list(range(count))) if builders.takes_sources(table) else []
            if not isinstance(chosen, list) or any(type(i) is not int or not 0 <= i < count for i in chosen):
                raise ValueError(f"sources must list numbers from 0 to {count - 1}, got {chosen!r}")
            senders = [scene.senders[i] for i in chosen]
            settings = {key: value for key, value in table.items() if key not in _OWN_KEYS}
            filter = self._once(builders.filter, settings, [sender.model.sensor for sender in senders])
            rules = filter.algorithm.transfers
            if isinstance(filter.algorithm.transfer, tuple) and len(rules) != len(senders):
                raise ValueError(f"expected one rule for each of {len(senders)} sources, got {len(rules)}")
            feeds = tuple(
                self._feed(sender, rules[k % len(rules)], table.get("source_filter", sender.filter), filter)
                for k, sender in enumerate(senders)
            )
            size = max(sensor.truth.observation_size for sensor in (scene.sensor, *(s.sensor for s in senders)))
            filter = self._once(differences.known_to, filter, [s.sensor.difference for s in senders], size)
            filter, model = self._tuned(filter, self._once(builders.as_seen_by, filter, model), label, scene.point)
        return self._once(Trial, filter, model, scene.sensor, feeds, scene.functions)

    def _feed(self, sender: _Sender, rule: Rule, spec: object, target: Filter) -> Feed:
        if isinstance(rule, Fusion):
            return self._once(Feed, sender.sensor, None, None, sender.C, sender.delivery)
        with place("source_filter"):
            if spec is None:
                filter = self._once(builders.isolated, target)
            else:
                filter = self._once(builders.filter, builders.typed(spec), [])
            model = self._once(builders.as_seen_by, filter, sender.model)
            return self._once(Feed, sender.sensor, filter, model, sender.C, sender.delivery)

    def _tuned(self, filter: Filter, model: StateSpace, label: str, point: Table) -> tuple[Filter, StateSpace]:
        entries = [entry for entry in self._document.settings if entry.filter in (label, None)]
        entries = [e for e in entries if e.filter or set(e.values) <= set(names.numbers(filter, model))]
        if not entries:
            return filter, model
        found = [entry for entry in entries if entry.covers(point)]
        if not found:
            raise ValueError(f"the tuned settings have no entry for the grid point {point}")
        self.applied = True
        return self._once(names.assign, filter, model, found[0].values)


def _sensor(
    truth: StateSpace,
    inputs: object,
    number: int,
    fault: Fault | None = None,
    difference: SourceDifference | None = None,
) -> SimulatedSensor:
    return SimulatedSensor(truth, input_series(truth, inputs), number, fault, difference)
