"""What every filter is: a starting state and a pure step."""

from dataclasses import KW_ONLY
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxtransfer import _checks as checks
from jaxtransfer._released import adopt_hooks
from jaxtransfer._tree import Node, altered, static, store
from jaxtransfer._types import Estimate
from jaxtransfer.compiler.tracing import conventions
from jaxtransfer.filters import arguments, live
from jaxtransfer.filters import problem as problems
from jaxtransfer.filters.arguments import Sources
from jaxtransfer.filters.checked_steps import advance_checked
from jaxtransfer.filters.late import Backlog
from jaxtransfer.filters.problem import Problem
from jaxtransfer.filters.result import Result
from jaxtransfer.models.diffuse import Diffuse
from jaxtransfer.models.law import Law
from jaxtransfer.models.laws import Gaussian, is_custom
from jaxtransfer.models.linearise import Unscented
from jaxtransfer.models.model import StateSpace, check_model
from jaxtransfer.transfer.rule import Rule
from jaxtransfer.transfer.step import Step

# Every algorithm by class name, so that study files and error messages know of a new one.
ALGORITHMS: dict[str, type["Algorithm"]] = {}
_LAWS = ("process", "sensor", "prior")


class Filter(Node):
    """A recursion that `run` scans, and that `init`, `predict` and `step` expose for live data."""

    def init(self, model: StateSpace, *, key: Array | int | None = None, sources: int = 1, max_age: int = 0) -> PyTree:
        """Begin on live data.

        Args:
            model: The model, with the matrices of one step.
            key: A JAX key or an integer seed, for `Particle`.
            sources: Their number, for `Guarded` and for a rule with a state of its own.
            max_age: The greatest `age` that a late `Source` will have.

        Returns:
            The state before the first observation, to give to `step` and `predict`.
        """
        check_model(model)
        self.check_model(model)
        problem = arguments.for_start(self, model, key)
        state = _start(problem, checks.count(sources, "sources"))
        return Backlog.of(state, max_age) if checks.count(max_age, "max_age", least=0) else state

    def step(
        self,
        model: StateSpace,
        state: PyTree,
        observation: ArrayLike,
        *,
        source: Sources = None,
        inputs: ArrayLike | None = None,
    ) -> tuple[PyTree, Result]:
        """Predict, transfer and update once.

        Args:
            model: The model, with the matrices of this step alone.
            state: From `init`, or from the step before.
            observation: The reading, (nz,), with NaN where it is missing.
            source: This step's predictor, or a list of them. Without it there is no transfer.
            inputs: This step's known inputs, (nu,).

        Returns:
            The new state, and a `Result` with this step's `mean` (nx,), `cov` (nx, nx) and other fields.

        >>> model = jt.models.random_walk().model(sensor=jt.Gaussian(2), prior=jt.Gaussian(1))
        >>> kalman = jt.Kalman()
        >>> state, estimate = kalman.step(model, kalman.init(model), 3.0)
        >>> estimate.mean.tolist()
        [1.5]
        """
        state, estimate, healthy = live.step(self, model, state, observation, source, inputs)
        if healthy is not True:
            problems.report_breakdowns(self, ~healthy)
        return state, estimate

    def predict(self, model: StateSpace, state: PyTree, *, inputs: ArrayLike | None = None) -> Law:
        """The predictor of the next observation, before there is a reading, for a live source to publish.

        Args:
            model: The model of the coming step.
            state: From `init` or `step`. It is not changed: pass the same one to the coming `step`.
            inputs: Those of the coming step.

        Returns:
            The `predictor` that the coming step will report under `message="predictive"`.

        >>> model = jt.models.random_walk().model(sensor=jt.Gaussian(2), prior=jt.Gaussian(1, mean=5.0))
        >>> predictor = jt.Kalman().predict(model, jt.Kalman().init(model))
        >>> predictor.mean.tolist(), predictor.cov.tolist()
        ([5.0], [[4.0]])
        """
        check_model(model)
        unread = np.full(model.observation_size, np.nan, np.float32)
        _, estimate, healthy = live.step(self, model, state, unread, None, inputs)
        if "predictor" not in estimate.fields:
            raise ValueError(f"{type(self.algorithm).__name__} cannot predict: its step returns no predictor")
        if healthy is not True:
            problems.report_breakdowns(self, ~healthy)
        return estimate.predictor

    @property
    def algorithm(self) -> "Algorithm":
        """The algorithm itself, beneath any wrapper."""
        raise NotImplementedError

    def check_model(self, model: StateSpace) -> None:
        """Raise a `ValueError` for a model that this filter cannot take."""
        raise NotImplementedError

    def checked_step(self, state: PyTree, step: Step) -> tuple[PyTree, Estimate]:
        """`advance`, with what it returns checked and completed."""
        return advance_checked(self, state, step)

    def for_exact_readings(self) -> Self:
        """This filter in the form that it starts in when some reading is known to have no noise."""
        return self

    def start(self, model: StateSpace, key: Array | None, sources: int) -> PyTree:
        """The state before the first step: any arrays, in tuples, lists or dicts.

        `model` has the matrices of one step. `key` is None unless the class sets `random`. `sources` is
        the number of messages in a step.
        """
        raise ValueError(f"{type(self).__name__} must define start(model, key, sources)")

    def advance(self, state: PyTree, step: Step) -> tuple[PyTree, Estimate]:
        """One `step` of one run: the new `state`, and the fields of the result by name.

        Only `mean`, (nx,), is needed. `cov`, `predictor` and `log_likelihood` let the filter be a source, and be
        guarded. A false `healthy` counts as a breakdown; by default, that is an estimate which is not finite.
        """
        raise ValueError(f"{type(self).__name__} must define advance(state, step)")


class Algorithm(Filter):
    """A filter proper. Subclass it to add your own, with its numbers as annotated fields.

    Write `start` and `advance` in plain `jax.numpy`, for one run and one step.

    Args:
        transfer, message: As for `Kalman`. Every subclass has these keywords.

    Attributes:
        laws: The noise laws that it takes as they are. With `Gaussian` among them, a user's own law
            arrives as the Gaussian with its moments. `(Law,)` takes every law.
        rules: The transfer rules that it takes. `(Rule,)` takes every simple one.
        gaussian: Whether `mean` and `cov` describe the posterior, as `Guarded` needs.
        differentiable: Whether gradients through it can be used for tuning.
        reads_message: Whether `advance` itself obeys `message`. If not, the "current" predictor is made from
            the step's `mean` and `cov`.
        random: Whether it draws random numbers, and so needs a key.
        remedy: The advice in its `BreakdownWarning`.

    >>> class Smoothing(jt.Algorithm):
    ...     gain: float = 0.5
    ...     def start(self, model, key, sources):
    ...         return model.prior.mean
    ...     def advance(self, mean, step):
    ...         mean = mean + self.gain * step.residual(mean)
    ...         return mean, {"mean": mean}
    >>> model = jt.models.random_walk().model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> jt.run(Smoothing(), model, [4.0, np.nan, 4.0]).mean.ravel().tolist()
    [2.0, 2.0, 3.0]
    """

    _: KW_ONLY
    transfer: Rule | tuple[Rule, ...] | None = None
    message: str = static(default="predictive")

    laws: ClassVar[tuple[type[Law], ...]] = (Gaussian,)
    rules: ClassVar[tuple[type[Rule], ...]] = ()
    gaussian: ClassVar[bool] = True
    differentiable: ClassVar[bool] = True
    reads_message: ClassVar[bool] = False
    random: ClassVar[bool] = False
    remedy: ClassVar[str] = "Use float64, or a prior and noise levels that are closer in size."

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        adopt_hooks(cls)
        # A user's class of the same name never displaces a built-in one.
        if (
            not ALGORITHMS.get(cls.__name__, cls).__module__.startswith("jaxtransfer.")
            or cls.__name__ not in ALGORITHMS
        ):
            ALGORITHMS[cls.__name__] = cls

    def __post_init__(self) -> None:
        checks.choice(self.message, "message", ("predictive", "current"))
        if isinstance(self.transfer, list):
            store(self, transfer=tuple(self.transfer))
        for rule in self.transfers:
            if not isinstance(rule, Rule) or not self.takes(rule):
                if isinstance(rule, type) and issubclass(rule, Rule):
                    raise ValueError(
                        f"transfer must be an instance, such as {rule.__name__}(), not the class. {_pairings()}"
                    )
                given = type(rule).__name__ if isinstance(rule, Rule) else repr(rule)
                hint = "" if self.rules else " To take rules, set rules = (jt.Rule,) in the class."
                raise ValueError(f"transfer of {type(self).__name__} cannot be {given}. {_pairings()}{hint}")

    @property
    def algorithm(self) -> "Algorithm":
        return self

    @property
    def transfers(self) -> tuple[Rule, ...]:
        """The rules, as a tuple of any length."""
        if self.transfer is None:
            return ()
        return self.transfer if isinstance(self.transfer, tuple) else (self.transfer,)

    def checked_step(self, state: PyTree, step: Step) -> tuple[PyTree, Estimate]:
        return advance_checked(self, state, step, current=self.message == "current" and not self.reads_message)

    def takes(self, rule: Rule) -> bool:
        """Whether the step can apply this rule."""
        return type(rule) in self.rules or (isinstance(rule, self.rules) and rule.simple)

    def check_model(self, model: StateSpace) -> None:
        hint = " A filter of your own lists the laws that it takes in laws." * (self.laws is Algorithm.laws)
        for name in _LAWS:
            law = getattr(model, name)
            by_moments = is_custom(law) and not isinstance(law, Diffuse)
            if not isinstance(law, self.laws) and not (by_moments and Gaussian in self.laws):
                raise ValueError(
                    f"{type(self).__name__} cannot take a {type(law).__name__} {name}. {_pairings()}{hint}"
                )

    def adapt(self, model: StateSpace) -> StateSpace:
        """The model as the step sees it, with moments in place of any law that it does not take."""
        others = [name for name in _LAWS if not isinstance(getattr(model, name), self.laws)]
        return altered(model, **{name: getattr(model, name).moments() for name in others})

    def receive(self, rule: Rule, law: Law) -> Law:
        """A source's predictor, for all its runs and steps, in the form that the step needs."""
        return law.moments()

    def receive_raw(self, sensor: Law, observations: Array, own_bias: Array | float) -> Law:
        """A source's observations as a predictor of the target's, whose own bias is included."""
        bias = sensor.mean - own_bias
        return altered(sensor, mean=observations - bias if checks.traced(bias) or bias.any() else observations)

    @property
    def points(self) -> Unscented | None:
        """The sigma points by which it linearises a model, or None for the Jacobian."""
        return None

    @property
    def runs_at_once(self) -> int | None:
        """A cap on the runs that one core takes at a time, for a filter with a large state."""
        return None


def _pairings() -> str:
    def names(classes: tuple[type, ...]) -> str:
        own = {Rule: "a simple rule of your own", Law: "your own"}
        return ", ".join(own.get(cls, cls.__name__) for cls in classes if cls is not Diffuse) or "no rule"

    rows = (f"{name} takes {names(cls.laws)} noise with {names(cls.rules)}" for name, cls in ALGORITHMS.items())
    return "; ".join(rows) + ". A rule that carries state needs Kalman."


_start = jax.jit(conventions()(Problem.start), static_argnums=1)
