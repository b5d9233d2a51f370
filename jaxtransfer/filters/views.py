"""How the target's sensor and its sources see a Gaussian belief."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtransfer import _checks as checks
from jaxtransfer.filters.problem import Step
from jaxtransfer.linalg import small
from jaxtransfer.models import linearise
from jaxtransfer.models.laws import Gaussian, core
from jaxtransfer.models.linearise import Affine
from jaxtransfer.transfer.channel import Channel, sensor_channel


class Reading(NamedTuple):
    """A channel, and the matrix that it observes if that is not the target's."""

    channel: Channel
    C: Array | None = None

    def against(self, model: Any, mean: Array, cov: Array, points: Any) -> tuple[Affine, Array]:
        """The linearised observation about a belief, and the residual, 0 where it is missing."""
        if self.C is None:
            view = linearise.observation(model, mean, cov, points)
            residual = model._wrap(self.channel.value - view.value)
        else:
            view = linearise.exact(self.C @ mean, self.C)
            residual = self.channel.value - view.value
        return view, jnp.where(self.channel.present, residual, 0)


def readings(step: Step) -> tuple[Reading, list[Reading]]:
    """The target's own reading, and those of its sources."""
    noise = core(step.model.sensor).cov
    own = Reading(sensor_channel(step.model.sensor, step.observation, step.present))
    return own, [Reading(m.rule._channel(m, noise), m.C) for m in step.messages]


def predictor(model: Any, mean: Array, cov: Array, points: Any) -> Gaussian:
    """N(C m, C P C' + R), where R is the sensor's covariance or scale matrix."""
    view = linearise.observation(model, mean, cov, points)
    return Gaussian._unchecked(mean=view.value, cov=view.cov(cov) + small.symmetric(core(model.sensor).cov))


def require_definite_sensor(model: Any) -> None:
    """Scales are measured in units of the sensor's noise, which must then have an inverse."""
    checks.covariance(core(model.sensor).cov, "sensor noise, for a filter that infers a scale,", definite=True)
