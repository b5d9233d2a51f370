"""How much noisier than modelled each sensor has lately been, as its disagreement with the others shows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# A squared difference counts from this many times its modelled size, and levels off at the second number.
_CALM, _WILDEST = 4.0, 40.0
# Without signs of their own, sensors share the blame by the usual size of their errors. This is the weight of that.
_UNSIGNED = 0.1


class Unrest(NamedTuple):
    """Running means for each sensor, over the variance that the model gives its difference from the others.

    `apart` is that of the squared difference. `own` is that of the product of its change and the sensor's
    own change, in which the motion of the quantity averages out and the sensor's noise does not.
    """

    apart: Array
    own: Array

    def update(
        self, surprise: Array, change: Array, rows: Array, cov: Array, noise: Array, present: Array, rate: Array
    ) -> tuple["Unrest", Array, Array]:
        """The new record, each sensor's extra variance, and the modelled one. All are in the unit of the quantity."""
        peers = present[:, None] & present & ~np.eye(len(present), dtype=bool)
        paired = peers.any(1)
        contrast = paired[:, None] * np.eye(len(present)) - peers / jnp.maximum(peers.sum(1, keepdims=True), 1)
        view = contrast @ rows
        usual = jnp.where(paired, ((view @ cov) * view).sum(1) + contrast**2 @ noise, 1)
        apart, own = (contrast @ surprise) ** 2 / usual, change * (contrast @ change) / usual / 2
        apart, own = (x / (1 + jnp.abs(x) / _WILDEST) for x in (apart, own))
        new = Unrest(*(old + present * rate * (x - old) for old, x in zip(self, (apart, own), strict=True)))
        errors = rows * (np.arange(rows.shape[1]) > 0)
        size = jnp.sqrt(((errors @ cov) * errors).sum(1) + noise)
        blame = size * (jnp.maximum(new.own, 0) + _UNSIGNED * (new.apart + 1))
        share = blame / (blame + (peers * blame).max(1))
        return new, paired * share * jnp.maximum(new.apart - _CALM, 0) * usual, usual
