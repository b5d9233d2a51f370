"""What happens to a source's messages on their way to the target: rounding and delay."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxtransfer._tree import describe, unchecked
from jaxtransfer.studies import schema
from jaxtransfer.studies.schema import Delivery
from jaxtransfer.transfer.source import Source

KEYS = Delivery.__struct_fields__


def read(table: Mapping[str, Any], steps: int) -> Delivery:
    """From the `KEYS` of a source's table."""
    delivery = schema.convert(table, Delivery)
    if not 0 <= delivery.rounding < math.inf:
        raise ValueError(f"rounding must be finite and not negative, got {delivery.rounding}")
    for name, value in (("delay", delivery.delay), ("age", delivery.age or 0)):
        if value >= steps:
            raise ValueError(f"{name} must be below the study's {steps} steps, got {value}")
    return delivery


def received(delivery: Delivery, sent: PyTree, C: Array | None) -> Source:
    """A predictor or raw readings, as the target gets them."""
    leaves = []
    for leaf in describe(sent, "mean" if isinstance(sent, np.ndarray | Array) else "", 1):
        value, located = leaf.value, leaf.name in ("mean", "samples")
        if delivery.rounding and located:
            value = np.round(np.asarray(value) / delivery.rounding) * delivery.rounding
        if delivery.delay and np.ndim(value) > leaf.core:
            value = np.roll(value, delivery.delay, -leaf.core - 1)
            if located:
                np.moveaxis(value, -leaf.core - 1, 0)[: delivery.delay] = np.nan
        leaves.append(value)
    sent, age = (
        jax.tree.unflatten(jax.tree.structure(sent), leaves),
        delivery.delay if delivery.age is None else delivery.age,
    )
    return unchecked(Source, predictor=sent, C=C, age=np.asarray(float(age)) if age else None, oldest=age)
