"""What holds for every filter on any problem."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtransfer as jt
from tests.oracles.cases import (
    FILTERS,
    OBSERVED,
    RUNS,
    STATES,
    STEPS,
    assert_close,
    assert_matches,
    each_filter,
    fields,
    random_case,
    with_rule,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
quickly = settings(max_examples=10, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


@st.composite
def cases(draw, runs=None, singular=True):
    seed = draw(seeds)
    case, rng = random_case(seed, runs=runs), np.random.default_rng(seed + 1)
    for series in (case.z, case.zs):
        series[rng.random(series.shape) < draw(st.sampled_from([0.3, 0.1, 0.6]))] = np.nan
    case.z[..., 0, :] = 0.5
    return case.with_singular_process() if singular and draw(st.booleans()) else case


def without(found, *names):
    return {name: value for name, value in found.items() if name not in names}


@each_filter()
@quickly
@given(case=cases(), exponents=st.lists(st.integers(-6, 6), min_size=5, max_size=5))
def test_each_component_may_have_its_own_unit(name, case, exponents):
    states, observed = np.split(10.0 ** np.array(exponents), [STATES])
    square = np.outer(observed, observed)
    other = case.in_basis(np.diag(states))
    other = other.but(C=observed[:, None] * other.C, R=square * case.R, Rs=square * case.Rs)
    found = fields(other.but(z=observed * case.z, zs=observed * case.zs).run(name))
    found["mean"], found["cov"] = found["mean"] / states, found["cov"] / np.outer(states, states)
    found["predictor_mean"], found["predictor_cov"] = (
        found["predictor_mean"] / observed,
        found["predictor_cov"] / square,
    )
    found["log_likelihood"] = found["log_likelihood"] + np.isfinite(case.z) @ np.log(observed)
    assert_matches(found, case.run(name), 1e-7)


@each_filter()
@quickly
@given(data=st.data(), seed=seeds)
def test_the_basis_of_the_state_does_not_matter(name, data, seed):
    # StudentVB measures a move outside the range of a singular Q by a generalised inverse, which has a basis.
    case = data.draw(cases(singular=name != "StudentVB"))
    rng = np.random.default_rng(seed)
    T = np.linalg.qr(rng.normal(size=(STATES, STATES)))[0] * rng.uniform(0.3, 3, STATES)
    if name == "Particle":  # its draws are the same only if Cholesky factors map to Cholesky factors
        T = np.linalg.cholesky(T @ T.T)
    expected = fields(case.run(name))
    expected |= {"mean": expected["mean"] @ T.T, "cov": T @ expected["cov"] @ T.T}
    assert_matches(case.in_basis(T).run(name), expected, 1e-6)


@each_filter(quick=["Kalman", "StudentVB"])
@quickly
@given(case=cases(runs=RUNS))
def test_batched_equals_one_by_one(name, case):
    found = fields(case.run(name))
    for i in range(1 if name == "Particle" else RUNS):  # a lone run has the random numbers of run 0
        assert_matches({k: v[i] for k, v in found.items()}, case.but(z=case.z[i], zs=case.zs[i]).run(name))


@each_filter(quick=["Kalman", "StudentVB"])
@quickly
@given(case=cases(runs=RUNS))
def test_runs_do_not_touch_each_other(name, case):
    z = case.z.copy()
    z[1] = np.nan
    first, second = ({k: v[2:] for k, v in fields(c.run(name)).items()} for c in (case, case.but(z=z)))
    assert_matches(first, second, 0)


@each_filter(quick=["Kalman", "Guarded"])
@quickly
@given(case=cases())
def test_stepping_equals_scanning(name, case):
    filter, model = FILTERS[name], case.model_for(name)
    state, estimates = filter.init(model, key=0), []
    for z, zs, Rs in zip(case.z, case.zs, case.Rs, strict=True):
        state, estimate = filter.step(model, state, z, source=jt.Gaussian(Rs, mean=zs))
        estimates.append(fields(estimate))
    found = jax.tree.map(lambda *values: np.stack(values), *estimates)
    assert_matches(found | {"breakdowns": found["breakdowns"].sum()}, case.run(name))


@each_filter(quick=["Kalman"])
@quickly
@given(case=cases())
def test_a_source_that_sends_nothing_is_no_source(name, case):
    alone = jt.run(with_rule(FILTERS[name], None), case.model_for(name), case.z, key=0)
    assert_matches(case.but(zs=np.full((STEPS, OBSERVED), np.nan)).run(name), alone)


@each_filter()
@quickly
@given(case=cases(), other=cases(), step=st.integers(1, STEPS - 1))
def test_no_estimate_depends_on_later_data(name, case, other, step):
    spliced = {
        key: np.concatenate([getattr(case, key)[:step], getattr(other, key)[step:]]) for key in ("z", "zs", "Rs")
    }
    first, second = (without(fields(c.run(name)), "breakdowns") for c in (case, case.but(**spliced)))
    assert_matches(*({k: v[:step] for k, v in found.items()} for found in (first, second)), 0)
    # The predictor is published before the step's own observation arrives.
    assert_close(case.but(z=spliced["z"]).run(name).predictor.mean[step], first["predictor_mean"][step], 0)
