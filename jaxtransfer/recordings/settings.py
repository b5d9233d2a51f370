"""Everything that is fitted to one column. With these numbers the estimate is a causal function of the log."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

Motion = Literal["level", "velocity"]

Finite = Annotated[float, Meta(ge=-1e150, le=1e150)]
Positive = Annotated[float, Meta(gt=0, le=1e150)]
NonNegative = Annotated[float, Meta(ge=0, le=1e150)]
Share = Annotated[float, Meta(ge=0, le=1)]
Rate = Annotated[float, Meta(gt=0, lt=1)]
Count = Annotated[int, Meta(ge=0, le=10**9)]
Matrix = list[list[NonNegative]]


class _Fixed(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Instrument(_Fixed, frozen=True, kw_only=True):
    """One sensor's numbers in `SensorSuite` and `Consensus`, in its own unit and in seconds."""

    noise_sd: Positive
    gain: Finite
    delay: Finite
    slow_sd: NonNegative
    slow_decay: NonNegative
    tail: NonNegative
    adaptation: NonNegative
    patience: NonNegative
    hold: Count
    """How many repeats of a reading are the logger's copies, not measurements."""
    resolution: NonNegative

    def __post_init__(self) -> None:
        if not self.gain:
            raise ValueError("gain must not be 0")


class TargetInstrument(Instrument, frozen=True, kw_only=True):
    """The target's numbers, with those that all sensors share, in the unit of the estimate."""

    motion: Motion
    process_sd: NonNegative
    """The change of the level, or of the velocity, over one second."""
    minor_sd: NonNegative
    """The same for the other of the two."""
    level_decay: NonNegative
    slope_decay: NonNegative
    centre: Finite
    spread: Positive
    """The standard deviation before the first reading."""
    step: Positive
    rate: Share
    volatility: NonNegative


class Coupling(_Fixed, frozen=True, kw_only=True):
    offset: Finite
    """What the source reads above the target, at the level `centre`."""
    vouched_sd: NonNegative = 0.0
    """What a predictor table states beyond this standard deviation is added to its noise."""


class Helper(_Fixed, frozen=True, kw_only=True):
    """A source. One that is not used has no `link`."""

    sensor: Instrument | None = None
    link: Coupling | None = None


class RuleSettings(_Fixed, frozen=True, kw_only=True):
    """The arguments of the guard, and of `Robust`, which applies if `scale_of` is "target"."""

    alpha: NonNegative = 30.0
    beta: NonNegative = 30.0
    scale_of: Literal["source", "target"] = "source"
    """Whose noise the inferred scale multiplies."""
    guarded: bool = True
    fault_rate: Rate = 5e-5
    recovery_rate: Rate = 0.1
    tolerance: NonNegative = 0.05


class Correction(_Fixed, frozen=True, kw_only=True):
    """What is known of the errors' size: a variance P becomes scale² P + floor²."""

    scale: NonNegative = 1.0
    floor: NonNegative = 0.0


class Partner(_Fixed, frozen=True, kw_only=True):
    """Regressions of the reference on the sensors in use."""

    coefficients: list[Finite]
    """The yardstick's: a constant, and one for each sensor."""
    lagged: list[Finite]
    """Those of the one that has a `share` in the estimate. It adds two recent changes of each sensor."""
    limits: list[NonNegative]
    """How far each of those changes counts."""
    reach: Positive
    """How far from `centre` it has given half way to the filter."""
    share: Share
    literal: bool = False
    """Whether it takes readings in full while the sensors disagree."""


class Norms(_Fixed, frozen=True, kw_only=True):
    """What the `SensorWatch` takes for normal among the sensors in use."""

    limits: list[Matrix]
    roughness: Matrix
    motion: Matrix
    repeats: list[NonNegative]
    prefer_first: bool
    reserve: list[NonNegative] | None = None
    """None if no sensor has one."""


class Calibrated(_Fixed, frozen=True, kw_only=True):
    name: str
    sensor: TargetInstrument
    offset: Finite = 0.0
    """What the target reads above the reference, at the level `centre`."""
    calibrated: bool = False
    isolated: Correction = Correction()
    transferred: Correction = Correction()
    rule: RuleSettings = RuleSettings()
    sources: tuple[Helper, ...] = ()
    regression: Partner | None = None
    normal: Norms | None = None

    def __post_init__(self) -> None:
        k = 1 + len(self.used)
        if any(source.link and not source.sensor for source in self.sources):
            raise ValueError("a source with a link needs a sensor")
        for name, count in {"coefficients": k + 1, "lagged": 3 * k + 1, "limits": 2 * k}.items():
            if self.regression and len(getattr(self.regression, name)) != count:
                raise ValueError(f"regression needs {count} {name}" + " coefficients" * (name == "lagged"))
        n, wanted = self.normal, [(3, k, k), (k, k), (k, k), (k,)]
        if n and [np.shape(np.array(x)) for x in (n.limits, n.roughness, n.motion, n.repeats)] != wanted:
            raise ValueError(f"normal must describe {k} sensors")
        if n and n.reserve is not None and len(n.reserve) != k:
            raise ValueError(f"reserve must describe {k} sensors")

    @property
    def used(self) -> list[int]:
        """The numbers of the sources in use, from 0."""
        return [k for k, source in enumerate(self.sources) if source.link]
