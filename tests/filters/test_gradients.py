"""Reverse-mode gradients with respect to every number of a filter, its model and its data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtransfer as jt
from tests.oracles.cases import FILTERS, RUNS, assert_close, each_filter, random_case

# A gradient takes several times as long to compile as its filter.
QUICK = ["Kalman"]


def loss(filter, model, z, source):
    result = jt.run(filter, model, z, source=source, key=0, keep=("mean", "cov", "log_likelihood"))
    return jnp.sin(result.mean).sum() + jnp.cos(result.cov).sum() + result.log_likelihood.sum()


value_and_gradient = jax.jit(jax.value_and_grad(lambda arguments: loss(*arguments)))


def arguments(name, case):
    return FILTERS[name], case.model_for(name), case.z, case.source


def assert_slopes_match(point, rng):
    """Along a random direction in each leaf in turn. Covariances move by congruence, and so keep their rank."""
    gradient = jax.tree.leaves(value_and_gradient(point)[1])
    named, structure = jax.tree.flatten_with_path(point)
    leaves = [np.asarray(leaf) for _, leaf in named]
    for i, (path, _) in enumerate(named):
        leaf, label = leaves[i], jax.tree_util.keystr(path)
        push = rng.normal(size=leaf.shape)

        def moved(h, leaf=leaf, label=label, push=push):
            if label.endswith(("cov", "scale")):
                T = np.eye(leaf.shape[-1]) + h * push
                return T @ leaf @ T.mT
            return leaf + h * push * (leaf if leaf.ndim == 0 else 1)

        h = 1e-6
        ends = [value_and_gradient(with_leaf(structure, named, i, moved(s * h)))[0] for s in (1, -1)]
        slope = np.sum(gradient[i] * np.nan_to_num(moved(h) - moved(-h))) / (2 * h)
        assert slope == pytest.approx(float(ends[0] - ends[1]) / (2 * h), rel=1e-5, abs=1e-6), label


def with_leaf(structure, named, index, value):
    leaves = [leaf for _, leaf in named]
    leaves[index] = float(value) if isinstance(leaves[index], float) else value
    return jax.tree.unflatten(structure, leaves)


@each_filter(quick=QUICK, without=["Particle"])
@pytest.mark.parametrize("singular", [False, True])
def test_gradients_match_finite_differences(name, singular):
    case = random_case(1, 2, 2).with_gaps()
    assert_slopes_match(arguments(name, case.with_singular_process() if singular else case), np.random.default_rng(0))


@each_filter(quick=QUICK)
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32 - 1),
    zero=st.sets(st.sampled_from(["Q", "P0", "Rs"])),
    missing=st.sets(st.sampled_from(["z", "zs", "Rs"])),
    exponent=st.sampled_from([0, -6, 6]),
    dof=st.sampled_from([3.0, 1.0, np.inf]),
)
def test_gradients_are_finite(name, seed, zero, missing, exponent, dof):
    case = random_case(seed, 2, 2).with_gaps().with_singular_process().in_units(10.0**exponent)
    case = case.but(**{k: 0 * getattr(case, k) for k in zero} | {k: np.nan * getattr(case, k) for k in missing})
    model = case.model((dof, dof)) if name in ("StudentVB", "ScaleMixture") else case.model()
    value, gradient = value_and_gradient((FILTERS[name], model, case.z, case.source))
    assert np.isfinite(value)
    for path, leaf in jax.tree.leaves_with_path(gradient):
        assert np.isfinite(leaf).all(), jax.tree_util.keystr(path)


@pytest.mark.slow
def test_gradient_of_a_model_built_from_a_zero_time_step():
    z = random_case(2, 1, 1, runs=RUNS).with_gaps().z

    def likelihood(dt, q):
        model = jt.models.constant_velocity(dt, q=q).model(sensor=jt.Gaussian(1), prior=jt.Gaussian([1, 0]))
        return jt.run(jt.Kalman(), model, z, keep=("log_likelihood",)).log_likelihood.sum()

    dt, h = np.tile([0.0, 0.5], 6), 1e-7
    by_dt, by_q = jax.grad(likelihood, (0, 1))(dt, 2.0)
    assert by_q == pytest.approx(float(likelihood(dt, 2 + h) - likelihood(dt, 2.0)) / h, rel=1e-4)
    assert by_dt.sum() == pytest.approx(float(likelihood(dt + h, 2.0) - likelihood(dt, 2.0)) / h, rel=1e-4)


@pytest.mark.slow
def test_gradient_reaches_through_the_source_filter():
    case = random_case(3, 1, 1).with_gaps()

    def error(noise):
        source = jt.run(jt.Kalman(), case.but(R=noise).model(), case.zs)
        return (jt.run(FILTERS["Kalman"], case.model(), case.z, source=source.predictor).mean ** 2).sum()

    slope = (error(0.5 + 1e-6) - error(0.5 - 1e-6)) / 2e-6
    assert_close(jax.grad(error)(0.5), slope, 1e-6)
    assert_close(jax.jacfwd(error)(0.5), slope, 1e-6)


def test_gradient_of_a_number_that_a_model_function_closes_over():
    case = random_case(4, 1, 1)

    def likelihood(rate, linear=False):
        model = case.but(A=rate).model()
        if not linear:
            laws = {name: getattr(model, name) for name in ("process", "sensor", "prior")}
            model = jt.NonlinearModel(transition=lambda x: rate * x, observation=lambda x: case.C @ x, **laws)
        return jt.run(jt.Kalman(), model, case.z, keep=("log_likelihood",)).log_likelihood.sum()

    linear = functools.partial(likelihood, linear=True)
    assert_close(jax.grad(likelihood)(0.7), (linear(0.7 + 1e-6) - linear(0.7 - 1e-6)) / 2e-6, 1e-6)
