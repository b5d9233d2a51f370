"""Reads JAX's traced programs, in the same way on each version that we support."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxtransfer.compiler.tracing import conventions


def shapes(atoms: Sequence[Var | Literal]) -> list[ShapeDtypeStruct]:
    return [_shape(atom.aval.shape, atom.aval.dtype) for atom in atoms]  # type: ignore[attr-defined]


_shape = functools.lru_cache(maxsize=1024)(ShapeDtypeStruct)


def opened(function: ClosedJaxpr | Jaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """A jaxpr, and the values of its constants."""
    return (function.jaxpr, function.consts) if isinstance(function, ClosedJaxpr) else (function, ())


def needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations on which the outputs depend."""
    wanted, found = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(equation.outvars):
            wanted.update(atom for atom in equation.invars if isinstance(atom, Var))
            found.append(equation)
    return found[::-1]


def equations(function: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a function, and of those nested in it."""
    for equation in opened(function)[0].eqns:
        yield equation
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, ClosedJaxpr | Jaxpr):
                    yield from equations(item)


def inexact(value: Array | ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


@conventions()
def custom_rule(equation: JaxprEqn) -> ClosedJaxpr:
    """The derivative of a `custom_jvp` or `custom_vjp` call.

    It takes the call's arguments, and a tangent for each inexact one. It returns the inexact
    outputs, and then their tangents, or for a `custom_vjp` the cotangents of the arguments.
    """
    given = shapes(equation.invars)
    moving = [i for i, shape in enumerate(given) if i >= equation.params["num_consts"] and inexact(shape)]

    def slopes(args: list[Array], tangents: list[Array]) -> object:
        def call(*values: Array) -> list[Array]:
            operands = dict(enumerate(args)) | dict(zip(moving, values, strict=True))
            outputs = equation.primitive.bind(*operands.values(), **equation.primitive.get_bind_params(equation.params))
            return [output for output in outputs if inexact(output)]

        point = [args[i] for i in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, tangents)
        outputs, pull = jax.vjp(call, *point)
        return outputs, pull(lax.optimization_barrier(outputs))  # cotangents that cannot be mistaken for the outputs

    return jax.make_jaxpr(slopes)(given, [given[i] for i in moving])
