"""Random keys per run, as plain integer arrays that can be cut into tiles like any other leaf."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_key(key: Any) -> Array:
    """A JAX key from a key, a legacy key or an integer seed."""
    if isinstance(key, numbers.Integral) and int(key).bit_length() < 64:
        return jax.random.key(int(key))
    if getattr(key, "shape", None) == () and jnp.issubdtype(key.dtype, jnp.integer):
        return jax.random.key(key)
    if getattr(key, "shape", None) == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        # Keys travel as bare integers, and are read back as JAX's default kind.
        default = jax.eval_shape(jax.random.key, 0).dtype
        return key if key.dtype == default else jax.random.key(jax.random.bits(key, dtype=np.uint32))
    if getattr(key, "shape", None) == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one jax.random.key or an integer seed below 2**63, got {key!r}")


@jax.jit
def for_runs(key: Array, indices: Any) -> Array:
    """Key data for each run, which depends on `key` and the run's index alone."""
    return jax.vmap(lambda i: jax.random.key_data(jax.random.fold_in(key, i)))(indices)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def normals(keys: Any, stream: int, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normals for each run. Different streams are independent."""

    def draw(data: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(jax.random.wrap_key_data(data), stream), shape, dtype)

    return jax.vmap(draw)(keys)
