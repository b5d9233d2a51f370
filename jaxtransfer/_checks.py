"""Checks on arguments. Shapes are always checked; values are checked unless JAX is tracing them."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """NumPy for concrete values, which keeps their precision and compiles nothing; otherwise JAX."""
    return jnp if traced(*values) else np


def floats(value: Any, name: str, *, gaps: bool = False, check: bool = True, copy: bool = True) -> Any:
    """A float array from an array, list or pandas object. NaN is allowed only with `gaps`."""
    if isinstance(value, list | tuple) and traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array) and value.dtype in (np.float32, np.float64):
        result = value
    elif isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, float)
    else:
        result = _from_host(value, name, copy)
    if check:
        has_gaps(result, name, allowed=gaps)
        # Under the caller's jit, work on a JAX array is traced, and its values could not be checked.
        return namespace(result).asarray(result)
    return result


def _from_host(value: Any, name: str, copy: bool) -> Any:
    try:
        if hasattr(value, "iloc"):  # pandas, whose missing values need not be NaN
            raw = value.to_numpy()
            value = value.astype("Float64").to_numpy(float, na_value=np.nan) if raw.dtype == object else raw
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        raw = np.asarray(value)
        if value is None or raw.dtype.kind not in "biufO":
            raise TypeError(f"its type is {type(value).__name__ if raw.ndim == 0 else raw.dtype}")
        return raw.astype(np.float32 if raw.dtype == np.float32 else np.float64, copy=copy)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers, but {error}") from None


def finite(array: np.ndarray) -> bool:
    """Whether every entry is finite. As a rule a sum tells, in one quick pass."""
    if array.size <= 16:
        total = sum(array.ravel().tolist())
    elif array.size <= 4096:
        return bool(np.isfinite(array).all())
    else:
        with np.errstate(all="ignore"):
            total = np.einsum(array, range(array.ndim), ())
    return math.isfinite(total) or bool(np.isfinite(array).all())


def has_gaps(value: Any, name: str, *, allowed: bool = True, infinite: bool = False) -> bool:
    """Whether `value` may hold NaN. Infinity is refused, unless it is `infinite` and so counts as a gap."""
    if traced(value):
        return True
    host = np.asarray(value)
    if finite(host):
        return False
    bad = np.isinf(host) if allowed else ~np.isfinite(host)
    if bad.any() and not infinite:
        index = tuple(int(i) for i in np.argwhere(bad)[0]) if host.ndim else ()
        hint = " (use NaN for a missing value)" if allowed else ""
        raise ValueError(f"{name} must be finite{hint}, got {host[index]}" + (f" at {index}" if index else ""))
    return True


def number(value: Any, name: str, *, positive: bool = False, infinite: bool = False) -> Any:
    """One non-negative number, as a Python float unless it is traced."""
    result = floats(value, name, check=False)
    if result.ndim:
        raise ValueError(f"{name} must be a single number, got shape {result.shape}; use jax.vmap for many")
    if traced(result):
        return result
    result = float(result)
    if not (result > 0 if positive else result >= 0) or (np.isinf(result) and not infinite):
        kind = ("" if infinite else "finite and ") + ("positive" if positive else "non-negative")
        raise ValueError(f"{name} must be {kind}, got {result}")
    return result


def rate(value: Any, name: str) -> Any:
    """A chance per step, above 0 and below 1."""
    result = number(value, name, positive=True)
    if not traced(result) and result >= 1:
        raise ValueError(f"{name} must be a probability below 1, got {result}")
    return result


def count(value: Any, name: str, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def choice(value: Any, name: str, options: Iterable[Any]) -> None:
    options = list(options)
    if value not in options:
        raise ValueError(f"{name} cannot be {value!r}. {suggest(value, options)}")


def suggest(word: Any, options: Iterable[Any]) -> str:
    """A sentence that names the nearest option, if one is near, and lists them all."""
    names = {str(option).lower(): str(option) for option in options}
    near = difflib.get_close_matches(str(word).lower(), names, n=1, cutoff=0.5)
    return (f"Did you mean '{names[near[0]]}'? " if near else "") + f"Choose from: {', '.join(names.values())}."


def covariance(matrix: Any, name: str, *, definite: bool = False) -> None:
    """Refuse an asymmetric or indefinite matrix, whatever its units. NaN entries are passed over."""
    if traced(matrix):
        return
    host = np.asarray(matrix)
    tolerance = 1e-4 if host.dtype == np.float32 else 1e-6
    if np.isnan(host).any():
        known = ~np.isnan(np.diagonal(host, 0, -2, -1))
        known &= ~(np.isnan(host) & known[..., None, :]).any(-1)
        host = np.where(known[..., None] & known[..., None, :], host, np.eye(host.shape[-1]))
    variances = np.diagonal(host, 0, -2, -1).astype(float)
    expected = "positive definite" if definite else "positive semi-definite"
    if (variances <= 0 if definite else variances < 0).any():
        raise ValueError(f"{name} must be {expected}, got the variance {variances.min():g}")
    # A zero variance is judged against the largest one.
    spread = np.sqrt(np.where(variances > 0, variances, variances.max(-1, keepdims=True) * tolerance))
    spread = np.where(spread > 0, spread, 1e-100)
    scaled = host / spread[..., None] / spread[..., None, :]
    if (asymmetric := np.abs(scaled - scaled.mT) > tolerance).any():
        *lead, i, j = (int(k) for k in np.argwhere(asymmetric)[0])
        pair = f"{host[(*lead, i, j)]:g} at {(*lead, i, j)} and {host[(*lead, j, i)]:g} at {(*lead, j, i)}"
        raise ValueError(f"{name} must be symmetric, got {pair}")
    try:
        np.linalg.cholesky(scaled + (-1e-14 if definite else tolerance) * np.eye(host.shape[-1]))
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(host).min()
        raise ValueError(f"{name} must be {expected}, got the eigenvalue {lowest:g}") from None


def singular(matrix: jax.Array | np.ndarray) -> bool:
    """Whether any of some covariances has a direction without variance, whatever its units. Gaps are passed over."""
    host = np.asarray(matrix)
    variances = np.diagonal(host, 0, -2, -1)
    if (variances == 0).any() or np.count_nonzero(host) == variances.size:
        return bool((variances == 0).any())
    host = host[np.isfinite(host).all((-2, -1))]
    try:
        np.linalg.cholesky(host * (1 - 64 * np.finfo(host.dtype).eps * np.eye(host.shape[-1])))
    except np.linalg.LinAlgError:
        return True
    return False


def last_axes(value: Any, name: str, shape: tuple[int, ...], why: str = "") -> None:
    if value.shape[-len(shape) :] != shape:
        expected = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape (..., {expected}){why}, got {value.shape}")
