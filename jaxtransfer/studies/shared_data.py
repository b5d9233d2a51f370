"""The simulated data of some runs, and what the sources make of them."""

import dataclasses
import functools
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Node, altered, static
from jaxtransfer.compiler.threads import threads
from jaxtransfer.engine import keys
from jaxtransfer.engine.batch import compact, execute
from jaxtransfer.engine.job import Outcome, Program
from jaxtransfer.filters import arguments
from jaxtransfer.inference.run import filtering_job
from jaxtransfer.inference.simulate import Draws
from jaxtransfer.models.laws import Gaussian
from jaxtransfer.models.model import StateSpace
from jaxtransfer.studies import delivery, differences, faults
from jaxtransfer.studies.budget import WORKING_BYTES
from jaxtransfer.studies.measures import Measure
from jaxtransfer.studies.study import Study
from jaxtransfer.studies.traces import Traceable
from jaxtransfer.studies.trials import Feed, SimulatedSensor, Trial
from jaxtransfer.transfer.source import Source

T = TypeVar("T")

# Random streams beyond those of the simulator, to which the sensor's number is added.
_FAULT_STREAM, _DIFFERENCE_STREAM = 1 << 20, 3 << 19


@dataclasses.dataclass(frozen=True)
class _Measuring:
    """A filter's program that stores its last `stepwise` terms and its breakdowns, and adds up the other terms.

    The engine keeps what it compiles for equal programs, so `stamp` tells apart those whose code has changed.
    """

    program: Program
    stepwise: int
    stamp: str | None

    def start(self, data: PyTree) -> PyTree:
        return self.program.start(data)

    def advance(self, data: PyTree, state: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        state, kept, (broken, terms) = self.program.advance(data, state)
        summed = len(terms) - self.stepwise
        return state, (kept, (broken, terms[summed:]) if self.stepwise else None), (broken, terms[:summed])


class _Stamped(Node):
    """A model that is simulated afresh when the code of its laws has changed."""

    model: StateSpace
    stamp: str = static()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, name)


class SharedData:
    """Each sensor and feed is computed by the first thread to ask, and dropped after its last trial.

    Where the grid would keep too many of them alive, the longest unused is dropped early, and computed again.
    """

    def __init__(
        self, study: Study, indices: np.ndarray, trials: Iterable[Trial], stamps: Mapping[Traceable, str]
    ) -> None:
        document, needs = study.document, [set(trial.needs()) for trial in trials]
        self._key, self._indices, self._stamps = keys.as_key(document.seed), indices, stamps
        self._draws = Draws(self._key, indices, document.steps, np.dtype(document.precision))
        self._counted = 1.0 * (np.arange(document.steps) >= document.burn_in)[:, None] if document.burn_in else None
        self._users = Counter(item for items in needs for item in items)
        self._making = {item: threading.Lock() for item in self._users}
        self._in_use = threads() * max(map(len, needs))
        self._finite: dict[Hashable, bool] = {}
        self._lock, self._bytes = threading.Lock(), 0
        self._held: dict[SimulatedSensor | Feed, tuple[Any, int]] = {}

    def release(self, trial: Trial) -> None:
        with self._lock:
            for item in set(trial.needs()):
                self._users[item] -= 1
                if not self._users[item]:
                    self._take(item)

    def _take(self, item: SimulatedSensor | Feed) -> Any:
        value, size = self._held.pop(item, (None, 0))
        self._bytes -= size
        return value

    def _shared(self, make: Callable[[Any], T], item: SimulatedSensor | Feed) -> T:
        with self._making[item]:
            with self._lock:
                value = self._take(item)
            value = make(item) if value is None else value
            with self._lock:
                self._held[item] = value, sum(leaf.nbytes for leaf in jax.tree.leaves(value))
                self._bytes += self._held[item][1]
                while self._bytes > WORKING_BYTES / 2 and len(self._held) > self._in_use:
                    self._take(next(iter(self._held)))
            return value

    def data(self, sensor: SimulatedSensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states (for the target's sensor alone), the readings, and the runs that overflowed."""
        return self._shared(self._simulate, sensor)

    def source(self, trial: Trial) -> tuple[Source | list[Source] | None, np.ndarray]:
        """`source=` for a trial, and the runs in which a source failed."""
        sent = [self._shared(self._publish, feed) for feed in trial.feeds]
        sources, failed = [source for source, _ in sent], (failed for _, failed in sent)
        return (sources if len(sources) > 1 else next(iter(sources), None)), functools.reduce(
            np.logical_or, failed, np.zeros(len(self._indices), bool)
        )

    def _simulate(self, sensor: SimulatedSensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        truth, number = sensor.truth, sensor.number

        def simulate(model: StateSpace, states: bool) -> tuple[np.ndarray, np.ndarray]:
            model = cast(StateSpace, _Stamped(model, self._stamps[sensor])) if sensor in self._stamps else model
            return self._draws.simulate(model, sensor.inputs, number, sparse=True, states=states)

        states, readings = simulate(truth, number == 0)
        overflowed = ~np.isfinite(readings).all((1, 2))
        if overflowed.any():
            readings = np.where(overflowed[:, None, None], 0, readings)
        healthy, size = readings, truth.observation_size
        if sensor.difference is not None:
            normals = np.asarray(self._draws.normals(_DIFFERENCE_STREAM + number, size))[..., :size]
            readings = readings + differences.draw(sensor.difference, normals)
        if sensor.fault is not None:
            silent = truth.replace(sensor=Gaussian(0.0, mean=truth.sensor.mean))
            noise = healthy - simulate(silent, False)[1]
            spare = self._draws.normals(_FAULT_STREAM + number, 1)[:, 1:, :1]
            readings = faults.apply(sensor.fault, readings, noise, np.asarray(spare))
        return states, readings, overflowed

    def _publish(self, feed: Feed) -> tuple[Source, np.ndarray]:
        _, sent, failed = self.data(feed.sensor)
        if feed.filter is not None:
            (stored, _), (breakdowns, _) = self.filter(feed, None, keep=("predictor",))
            failed = failed | (breakdowns > 0)
            # A source that broke down sends nothing, and its runs count as diverged.
            sent = compact(stored["predictor"])
            sent = jax.tree.map(lambda x: np.where(np.isfinite(x), x, np.nan), sent) if failed.any() else sent
        return delivery.received(feed.delivery, sent, feed.C), failed

    def _is_finite(self, origin: Hashable, data: PyTree) -> bool:
        """Many trials share their data, and one search for gaps serves them all."""
        if origin not in self._finite:
            self._finite[origin] = all(checks.finite(np.asarray(leaf)) for leaf in jax.tree.leaves(data))
        return self._finite[origin]

    def filter(
        self, part: Feed | Trial, source: PyTree, keep: tuple[str, ...], terms: tuple[Measure, ...] = ()
    ) -> Outcome:
        """Stores `keep`, and the breakdowns with the `terms` for every step, which come last. It sums the others."""
        assert part.filter is not None and part.model is not None
        sensor = part.sensor
        states, readings, _ = self.data(sensor)
        finite = self._is_finite(sensor, readings) and self._is_finite(getattr(part, "feeds", ()), source)
        problem, extent = arguments.for_series(
            part.filter, part.model, readings, source, sensor.inputs, self._key, gaps=False if finite else None
        )
        if problem.key is not None:
            key = jax.random.fold_in(self._key, 2**32 - 1 - sensor.number)
            problem = altered(problem, key=keys.for_runs(key, self._indices))
        truth = (states, self._counted) if terms else None
        job, leaves = filtering_job(problem, extent, keep=keep, terms=terms, truth=truth, sparse=True)
        program = _Measuring(job.program, sum(term.every_step for term in terms), self._stamps.get(part))
        return execute(dataclasses.replace(job, program=program), leaves)
