"""What the user's code in a study computes, read by tracing it before any run.

That gives each part a stamp, so that nothing compiled for other code is reused, and the whole study
a fingerprint, so that no checkpoint of other code is.
"""

import hashlib
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import PyTree

from jaxtransfer._tree import describe
from jaxtransfer.compiler.digest import digest
from jaxtransfer.compiler.tracing import conventions
from jaxtransfer.engine.job import Job
from jaxtransfer.filters import arguments
from jaxtransfer.filters.base import Filter
from jaxtransfer.inference.run import filtering_job
from jaxtransfer.models.law import Law, sample
from jaxtransfer.models.laws import is_custom
from jaxtransfer.models.model import StateSpace
from jaxtransfer.studies import delivery
from jaxtransfer.studies.own_metrics import Fields, MissingField, OwnMetric
from jaxtransfer.studies.schema import place
from jaxtransfer.studies.trials import Feed, Plan, SimulatedSensor, Trial

Traceable = SimulatedSensor | Feed | Trial


class Traces:
    """Empty for a study of tables alone.

    Attributes:
        stamps: For each part, a text that changes when its code does.
        fields: For each part with a filter, the shapes of its result at one step.
        metrics: For each trial, the user's metrics that apply to it.
        fingerprint: A hash of all code and numbers; "" if there is no code; None if some of it cannot be read.
    """

    def __init__(self, plan: Plan) -> None:
        self.stamps: dict[Traceable, str] = {}
        self.fields: dict[Traceable, Fields] = {}
        self.metrics: dict[Trial, dict[str, OwnMetric]] = {trial: {} for trial in plan.trials}
        self.fingerprint: str | None = ""
        if not plan.has_code:
            return
        self._document = document = plan.study.document
        self._dtype, self._readable = np.dtype(document.precision), True
        self._traced: dict[object, Any] = {}
        self._hashes: dict[Traceable, str] = {}
        self._lacking: dict[str, MissingField] = {}
        with jax.enable_x64(document.precision == "float64"), conventions():
            for number, trial in enumerate(plan.trials):
                for sensor in (part for part in trial.needs() if isinstance(part, SimulatedSensor)):
                    with place("[source] truth" if sensor.number else "[truth]"):
                        self._hashes[sensor] = self._hashes.get(sensor) or self._sensor(sensor)
                with place(lambda number=number: f"[filters.{plan.label(number)}]"):  # type: ignore[misc]
                    self._trial(trial, plan)
        for name in self._lacking.keys() - {name for found in self.metrics.values() for name in found}:
            raise ValueError(f"metrics: none of the filters has what '{name}' measures: {self._lacking[name]}")
        sizes = [document.seed, document.runs, document.steps, document.burn_in, document.precision, plan.cells.shape]
        cells = [self._hashes[plan.trials[number]] for number in plan.cells.flat]
        self.fingerprint = _hash([sizes, plan.metrics, plan.study.over_time, cells]) if self._readable else None

    def _trial(self, trial: Trial, plan: Plan) -> None:
        for feed in trial.feeds:
            self._hashes[feed] = self._hashes.get(feed) or self._feed(feed) + repr(feed.delivery)
        sources = [delivery.received(feed.delivery, self._sent(feed), feed.C) for feed in trial.feeds]
        own = self._filter(trial, trial.filter, trial.model, sources if len(sources) > 1 else next(iter(sources), None))
        state, fields = ShapeDtypeStruct((trial.model.state_size,), self._dtype), self.fields[trial]
        for name, function in trial.functions.items():
            key = (name, id(function), state, jax.tree.structure(fields), *jax.tree.leaves(fields))
            try:
                if key not in self._traced:
                    steps = self._document.steps, self._document.burn_in
                    self._traced[key] = OwnMetric(name, function, fields, state, *steps)
            except MissingField as error:
                self._lacking.setdefault(name, error)
                continue
            self.metrics[trial][name] = metric = self._traced[key]
            self._readable &= metric.digest is not None
            if name in plan.study.over_time and not metric.per_step:
                raise ValueError(
                    f"for over_time, the metric {name} must return one value for each step, got one number"
                )
        metrics = [(name, m.digest, m.per_step) for name, m in self.metrics[trial].items()]
        self._hashes[trial] = _hash(
            [own, metrics, trial.model.state_angles, [self._hashes[part] for part in trial.needs()]]
        )

    def _sensor(self, sensor: SimulatedSensor) -> str:
        def draw(truth: StateSpace, inputs: jax.Array | None, state: jax.Array, *normals: jax.Array) -> PyTree:
            laws = truth.prior, truth.process, truth.sensor
            noise = [sample(law, values) for law, values in zip(laws, normals, strict=True)]
            return noise, truth.move(state, inputs), truth.wrap(truth.observe(state, inputs))

        truth, leaves = sensor.truth, list(describe(sensor.truth))
        slices = [self._like(x.value, np.shape(x.value)[np.ndim(x.value) - x.core :]) for x in leaves]
        inputs = None if sensor.inputs is None else self._like(sensor.inputs, sensor.inputs.shape[-1:])
        sizes = truth.state_size, *(law.normals_needed for law in (truth.prior, truth.process, truth.sensor))
        if (key := (structure := jax.tree.structure(truth), inputs, *slices)) not in self._traced:
            vectors = [ShapeDtypeStruct((size,), self._dtype) for size in sizes]
            traced = jax.make_jaxpr(lambda *given: draw(*given))(
                jax.tree.unflatten(structure, slices), inputs, *vectors
            )
            self._traced[key] = self._stamp(digest(traced))
        self.stamps[sensor] = self._traced[key]
        words = [self.stamps[sensor], sensor.number, sensor.fault, sensor.difference]
        return _hash(words, sensor.inputs, *(x.value for x in leaves))

    def _feed(self, feed: Feed) -> str:
        if feed.filter is None or feed.model is None:
            return "raw"
        with place("source_filter"):
            own = self._filter(feed, feed.filter, feed.model, None)
        if "predictor" not in self.fields[feed]:
            name = type(feed.filter).__name__
            raise ValueError(f'{name} gives no predictor for a source to send; add "source_filter": jt.Kalman()')
        # A predictor of the user's own law is turned into its moments outside the step.
        sent = self.fields[feed]["predictor"]
        if is_custom(sent) and type(sent).covariance is not Law.covariance:
            own += self._stamp(digest(jax.make_jaxpr(lambda law: law.covariance())(sent)))
        return own

    def _sent(self, feed: Feed) -> PyTree:
        """Stands in for a source's message at every step."""
        raw = ShapeDtypeStruct((feed.sensor.truth.observation_size,), self._dtype)
        shapes = self.fields[feed]["predictor"] if feed in self.fields else raw
        return jax.tree.map(lambda x: np.zeros((self._document.steps, *x.shape), x.dtype), shapes)

    def _filter(self, part: Feed | Trial, filter: Filter, model: StateSpace, source: PyTree) -> str:
        readings = np.zeros((self._document.steps, model.observation_size), self._dtype)
        job, leaves = filtering_job(
            *arguments.for_series(filter, model, readings, source, part.sensor.inputs, 0), keep=None
        )
        slices = [ShapeDtypeStruct(x.shape[a.runs + a.steps :], x.dtype) for x, a in zip(leaves, job.axes, strict=True)]
        if (key := (job, *slices)) not in self._traced:
            traced, (_, fields, _) = jax.make_jaxpr(_first_step(job), return_shape=True)(slices)
            public = {name: shape for name, shape in fields.items() if not name.startswith("_")}
            self._traced[key] = self._stamp(digest(traced)), public
        self.stamps[part], self.fields[part] = self._traced[key]
        return _hash(self.stamps[part], *leaves)

    def _like(self, value: jax.Array, shape: tuple[int, ...]) -> ShapeDtypeStruct:
        dtype = np.asarray(value).dtype
        return ShapeDtypeStruct(shape, self._dtype if dtype.kind == "f" else jax.dtypes.canonicalize_dtype(dtype))

    def _stamp(self, code: str | None) -> str:
        self._readable &= code is not None
        return code or uuid.uuid4().hex


def _first_step(job: Job) -> Callable[[list[jax.Array]], PyTree]:
    return lambda leaves: job.program.advance(job.data(leaves), job.program.start(job.data(leaves)))


def _hash(words: object, *arrays: object) -> str:
    state = hashlib.sha256(repr(words).encode())
    for array in (np.asarray(array) for array in arrays if array is not None):
        state.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return state.hexdigest()
