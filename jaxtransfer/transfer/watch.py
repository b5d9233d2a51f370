"""Notices when sensors of one quantity part, and judges which of them failed."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtransfer import _checks as checks
from jaxtransfer._tree import Node, array, static, store
from jaxtransfer._types import Number, Promoted
from jaxtransfer.transfer.normal import HORIZONS, Normal, learn

# What `Verdict.fault` means, by its value.
FAULTS = (None, "stuck", "noisy", "shifted", "drifting")
STUCK, NOISY, _SHIFTED, _DRIFTING = 1.0, 2.0, 3.0, 4.0
# The mean square change of a difference is followed over this many comparisons, and may reach this many times its norm.
_ROUGH_HORIZON, _ROUGH_LIMIT = 16, 6.0
# A change of this many normal deviations is a leap, and one that stands for this many comparisons is a shift.
_SUDDEN, _LASTING = 2.0, 4
# No comparison adds more than these nats to an alarm.
_MOST_EVIDENCE = 3.0
# A leap is put down to one sensor of a pair on this many nats.
_GUILTY = 2.5
# A sensor whose changes are this many nats less likely than another's, on average, is not preferred to it.
_AGITATED = 0.6

Pairs = Float[Array, "k k"]


class _Record(NamedTuple):
    """What a pair's comparisons have shown. Entry [a, b] is about sensor a, as seen from b."""

    then: Pairs
    """Its value at the last comparison."""
    interval: Pairs
    """The usual number of steps between comparisons, or 0 before the first."""
    means: Float[Array, "horizons k k"]
    recent: Pairs
    rough: Pairs
    jitter: Pairs
    """The recent mean square change of the difference. Unlike `rough`, it is neither scaled nor clipped."""
    leap: Pairs
    """The leap that is on trial. `base` is the sensor's mean value before it, and `age` is 0 if there is none."""
    base: Pairs
    age: Pairs
    guilt: Pairs
    owed: Pairs
    """How much of the difference came in lasting leaps of its own."""
    charge: Pairs
    """The square of a leap that seems to be its own, from the first comparison that shows it."""
    restless: Pairs
    """The log evidence that it is the noisier one."""
    agitated: Pairs
    """How much more unusual its own changes have lately been than the other's, in nats for each."""
    shifted: Pairs
    alarm: Pairs


class _Watching(NamedTuple):
    readings: Array
    values: Array
    repeats: Array
    stuck: Array
    overruled: Array
    news: Array
    waited: Pairs
    record: _Record
    blame: Pairs


class Verdict(NamedTuple):
    """For each sensor: the trust, an index into FAULTS, and how far it is from the others, in mean and in square.

    `unresolved` is the mean square of a disagreement for which no sensor is to blame. `noise` is a variance to add to
    a sensor's own, and `charge` the square of a leap of which it is suspected. Both are in the unit of the level.
    """

    trust: Array
    fault: Array
    bias: Array
    error: Array
    unresolved: Array
    noise: Array
    charge: Array


class SensorWatch(Node):
    """The guard of `Consensus`. It treats all sensors alike, and `SensorWatch.learn` makes one from healthy data.

    A pair is compared whenever both have news. An alarm is a two-state switching model, whose evidence is how far
    the pair's mean difference, or its roughness, exceeds what is normal. The blame then goes to a sensor that
    repeats itself, that leapt or is restless while the other is not, or that two others outvote. A slow drift
    between two sensors shows none of these signs, and is reported as unresolved. A verdict takes several comparisons,
    so a sensor that leaps alone loses its weight at once, and has it back if the leap does not last.

    Args:
        normal: The usual behaviour of the sensors, from `learn`.
        fault_rate, recovery_rate: The chance per comparison that a pair starts, and stops, to disagree.
        tolerance: Log evidence against an alarm, granted at each comparison.
        prefer_first: While a disagreement with the first sensor is unresolved, drop the other one and do not keep both.
        reserve: A standard deviation in the unit of the level, or one for each sensor, (k,). It is added to a sensor's
            noise while one without a reserve is sound and has readings. So a doubtful sensor is kept for a time of
            need. It is no witness of another's leap.

    >>> suite, rng = jt.models.SensorSuite(noise_sd=[0.1, 0.1], level_sd=0.01), np.random.default_rng(0)
    >>> model, readings = suite.model(1.0, level=0.0, spread=1.0), rng.normal(0, 0.1, (300, 2))
    >>> watch = jt.SensorWatch.learn(readings, jt.run(jt.Consensus(), model, readings).aligned)
    >>> readings[200:, 0] += 2
    >>> jt.run(jt.Consensus(watch=watch), model, readings).trust[-1].round().tolist()
    [0.0, 1.0]
    """

    normal: Normal
    _: KW_ONLY
    fault_rate: Promoted[Number] = array(default=5e-5, constraint="probability")
    recovery_rate: Promoted[Number] = array(default=0.1, constraint="probability")
    tolerance: Promoted[Number] = array(default=0.05, constraint="positive")
    prefer_first: bool = static(default=False)
    reserve: Promoted[Float[Array, " k"]] = array(default=0.0, constraint="positive")

    def __post_init__(self) -> None:
        if not isinstance(self.normal, Normal):
            raise ValueError(f"normal must come from SensorWatch.learn, got {type(self.normal).__name__}")
        for name in ("fault_rate", "recovery_rate"):
            checks.rate(getattr(self, name), name)
        reserve, shape = checks.floats(self.reserve, "reserve"), np.shape(self.normal.repeats)
        if reserve.shape not in ((), shape) or not (checks.traced(reserve) or (reserve >= 0).all()):
            raise ValueError(f"reserve must be a number of at least 0, or one for each sensor, got {self.reserve}")
        reserve = checks.namespace(reserve).broadcast_to(reserve, shape)
        store(self, tolerance=checks.number(self.tolerance, "tolerance"), reserve=reserve)

    @classmethod
    def learn(cls, readings: ArrayLike, aligned: ArrayLike) -> "SensorWatch":
        """A watch that takes the behaviour in these data for normal.

        Args:
            readings: Of k sensors while they were mostly healthy, (steps, k), with NaN for gaps.
            aligned: The field of that name from a run of `Consensus` on them.

        Returns:
            A `SensorWatch` with the default rates. A pair with under 8 comparisons never raises an alarm.
        """
        readings, aligned = np.asarray(readings, float), np.asarray(aligned, float)
        if readings.ndim != 2 or readings.shape != aligned.shape:
            raise ValueError(f"readings and aligned must both be (steps, k), got {readings.shape} and {aligned.shape}")
        return cls(learn(readings, aligned))

    def start(self, like: Float[Array, " k"]) -> _Watching:
        each = jnp.zeros_like(like)
        pairs = jnp.outer(each, each)
        record = _Record(pairs, pairs, jnp.stack([pairs] * len(HORIZONS)), *[pairs] * 13)
        return _Watching(each, each, each, each > 0, each > 0, pairs > 0, pairs, record, pairs)

    def advance(
        self, state: _Watching, readings: Array, values: Array, present: Bool[Array, " k"]
    ) -> tuple[_Watching, Verdict]:
        """One step from `state`. `values` are the `readings` in the unit of the level, where they are `present`."""
        count = len(values)
        repeats = jnp.where(present, jnp.where(readings == state.readings, state.repeats + 1, 0), state.repeats)
        readings, values = jnp.where(present, readings, state.readings), jnp.where(present, values, state.values)
        news, waited = state.news | present[:, None], state.waited + 1
        due = news & news.T & ~np.eye(count, dtype=bool) & (self.normal.roughness > 0)
        still = repeats > self.normal.repeats
        # What a sensor showed while it was stuck says nothing of it once it moves again.
        freed = state.stuck & ~still
        before = _Record(*(jnp.where(freed | freed[:, None], 0, x) for x in state.record))
        compared, strain = self._compare(before, values, waited)
        record = _Record(*(jnp.where(due, new, old) for new, old in zip(compared, before, strict=True)))

        stuck = still & (state.stuck | (due & (strain > 0.5) & ~still).any(1))
        alarm, calm = record.alarm > 0.5, (record.alarm <= 0.5) & (record.interval > 0) & ~stuck
        outvoted = (alarm[:, None, :] & calm[None]).any(2)
        steady = record.rough < 0.7 * _ROUGH_LIMIT
        noisy = (record.rough > _ROUGH_LIMIT) & (record.restless > 3 * _MOST_EVIDENCE)
        leading = self.reserve == 0
        shifted = (record.shifted > 0.6) & steady & leading
        signs = jnp.where(noisy, NOISY, jnp.where(shifted, _SHIFTED, _DRIFTING * outvoted))
        # A verdict stands until its cause ends, or the signs point the other way.
        standing = (state.blame > 0) & jnp.where(state.blame == NOISY, ~steady, record.rough < _ROUGH_LIMIT)
        blame = jnp.where(signs.T > 0, 0, jnp.where(standing, state.blame, signs))
        blame = jnp.where(alarm & ~stuck, blame, 0)
        fault = jnp.where(stuck, STUCK, blame.max(1))
        fault = jnp.where((fault > 0).all(), 0, fault)

        sound = fault == 0
        undecided = alarm & sound & sound[:, None]
        squares = record.recent**2 + jnp.maximum(record.rough - 1, 0) * self.normal.roughness**2 / 2
        # The first sensor is preferred only while it keeps calm, though an outlier or two do not end that.
        composed = jnp.where(state.overruled, record.rough[0] < 1.3 * _ROUGH_LIMIT, steady[0])
        composed &= (record.agitated[0] < _AGITATED) & ~(leading & (record.charge[0] > 0))
        overruled = self.prefer_first & undecided[0] & composed
        # A noisy sensor still tells something, with the noise that it now shows.
        trusted = (sound | (fault == NOISY)) & ~overruled
        peers = trusted & (record.interval > 0)
        bias, error = ((peers * x).sum(1) / jnp.maximum(peers.sum(1), 1) for x in (record.recent, squares))
        waited = jnp.where(due, 0, waited)
        # A sensor that has nobody to check it must be believed.
        checked = peers & (waited <= 2 * record.interval + 1)
        # Sensors that part in a fast real change are rough too, but their difference is then far more than its changes.
        white = (blame == NOISY) & (record.recent**2 < 2 * record.jitter)
        noise = (fault == NOISY) * (white * record.jitter).max(1) / 2 + (checked & sound & leading).any(
            1
        ) * self.reserve**2
        charge = ((checked & leading) * record.charge).max(1)
        verdict = Verdict(trusted.astype(values.dtype), fault, bias, error, (undecided * squares).max(), noise, charge)
        return _Watching(readings, values, repeats, stuck, overruled, news & ~due, waited, record, blame), verdict

    def _compare(self, old: _Record, values: Array, waited: Pairs) -> tuple[_Record, Pairs]:
        """The record after one more comparison of every pair, and the mean differences over their limits."""
        limits, roughness, motion = (jnp.where(x > 0, x, 1) for x in self.normal[:3])
        difference, begun = values[:, None] - values, old.interval > 0
        change = jnp.where(begun, values[:, None] - old.then, 0)
        leap = change - change.T
        # Clipping keeps one outlier from raising an alarm, and a gross fault from outlasting its end.
        clipped = jnp.clip(difference, -3 * limits[0], 3 * limits[0])
        means = old.means + (clipped - old.means) / np.array(HORIZONS, float)[:, None, None]
        means = jnp.clip(means, -2 * limits, 2 * limits)
        strain = (jnp.abs(means) / limits).max(0)
        rough = old.rough + (jnp.minimum((leap / roughness) ** 2, 25) - old.rough) / _ROUGH_HORIZON

        excess = jnp.maximum(strain, jnp.sqrt(rough / _ROUGH_LIMIT)) - 1
        odds = jnp.exp(jnp.clip(8 * excess, -_MOST_EVIDENCE, _MOST_EVIDENCE) - self.tolerance)
        before = old.alarm * (1 - self.recovery_rate) + (1 - old.alarm) * self.fault_rate
        alarm = before * odds / (before * odds + 1 - before)

        # Had sensor a failed, b's change would be the true one: so the less likely change is the guilty one.
        # Over an unusually long wait the truth may have gone anywhere.
        stretch = jnp.maximum(waited / jnp.maximum(old.interval, 1), 1)
        surprise = 2.5 * jnp.log1p((change / (motion * stretch)) ** 2 / 4)
        sudden = jnp.abs(leap) > _SUDDEN * roughness
        guilt = jnp.where(sudden, surprise - surprise.T, 0)
        own = values[:, None] - old.base
        away = own - own.T
        holds = (old.age > 0) & (away * old.leap > 0.4 * old.leap**2)
        far = jnp.abs(away) > jnp.maximum(0.8 * _SUDDEN * roughness, 2 * holds * jnp.abs(old.leap))
        opens = begun & far & (leap * away > 0.5 * away**2)
        shift = holds & ~sudden & ~opens & (old.age >= _LASTING - 1)
        # By now the noise of the first step has averaged out, but the truth has had longer to move.
        travel = jnp.maximum(jnp.minimum(motion, motion.T) ** 2 - roughness**2 / 2, 0) + motion**2 / 20
        since = 2.5 * jnp.log1p((own / stretch) ** 2 / (0.6 * motion**2 + 5 * travel) / 4)
        tried, first = jnp.where(opens, away, old.leap), jnp.where(opens, surprise - surprise.T, old.guilt)
        large = jnp.abs(tried) > jnp.maximum(0.75 * limits[0], 1.75 * roughness)
        guilty = large & (0.7 * first + since - since.T > _GUILTY)
        owed = jnp.where(strain > 1, 1, 0.9) * old.owed + (shift & guilty) * tried
        # Acting before the verdict takes more: the other stayed, and the quantity does not usually move so far.
        suspect = (opens | holds) & guilty & (first > _GUILTY) & (jnp.abs(own.T) < 0.6 * jnp.abs(away))
        suspect &= jnp.abs(tried) > 2 * _SUDDEN * jnp.minimum(motion, motion.T)
        # An outlier of one sensor must not hand the estimate to another that had already parted from it.
        suspect &= (old.alarm < 0.5) | (old.charge > 0)
        explained = (jnp.abs(owed - 1.25 * difference) < 0.75 * jnp.abs(difference)) & (strain > 1)
        return _Record(
            then=values[:, None] + 0 * difference,
            interval=jnp.where(begun, old.interval + (jnp.minimum(waited, 4 * old.interval) - old.interval) / 8, 1),
            means=means,
            recent=old.recent + (difference - old.recent) / 3,
            rough=rough,
            jitter=old.jitter + (leap**2 - old.jitter) / _ROUGH_HORIZON,
            leap=tried,
            base=old.base + own * jnp.where(shift | ~begun, 1, ~(opens | holds) / 3),
            age=jnp.where(opens, 1, (holds & ~shift) * (old.age + 1)),
            guilt=first,
            owed=owed,
            charge=jnp.maximum(suspect * tried**2, explained * old.charge),
            restless=(1 - 1 / 32) * old.restless + jnp.clip(guilt, -1.5, 1.5),
            agitated=old.agitated + (jnp.clip(surprise - surprise.T, -3, 3) - old.agitated) / _ROUGH_HORIZON,
            shifted=old.shifted + (explained - old.shifted) / 2.5,
            alarm=alarm,
        ), strain
