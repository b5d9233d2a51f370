"""Spreads the runs of a batch over all local devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def lone_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.local_device_count() == 1


def run_sharded(function: Callable[..., Any], leaves: Sequence[Any], batched: Sequence[bool], runs: int) -> Any:
    """Give each device an equal share of the runs, whole: an accelerator wants its batch wide."""
    mesh = Mesh(np.array(jax.local_devices()), ("runs",))
    padding = -runs % mesh.size

    def place(leaf: Any, split: bool) -> jax.Array:
        if split and padding:
            leaf = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, axis=0)])
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec("runs") if split else PartitionSpec()))

    outputs = function([place(leaf, split) for leaf, split in zip(leaves, batched, strict=True)])
    return jax.tree.map(lambda output: output[:runs], outputs)
