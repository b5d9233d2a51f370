"""The simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtransfer as jt
from tests.oracles.cases import STEPS, assert_close, random_case

MODEL = random_case().model()


def test_noises_have_their_laws_and_are_independent():
    case = random_case(1, varying=True)
    other = case.but(C=case.C[:, ::-1], R=case.Rs)
    data = jt.simulate(case.model(), STEPS, key=0, runs=4000, inputs=case.u, sources=[other.model()])
    x, z, zs = (np.asarray(values)[..., None] for values in (data.states, data.observations, data.sources[0]))
    before = np.concatenate([np.broadcast_to(case.m0[:, None], x[:, :1].shape), x[:, :-1]], 1)
    Q = case.Q.copy()
    Q[0] += case.A[0] @ case.P0 @ case.A[0].T
    noises = (x - case.A @ before - case.B @ case.u[..., None], z - case.C @ x, zs - other.C @ x)
    whites = [np.linalg.solve(np.linalg.cholesky(c), n) for c, n in zip((Q, case.R, case.Rs), noises, strict=True)]
    white = np.concatenate(whites, 2).reshape(4000, -1)
    assert np.abs(white.T @ white / 4000 - np.eye(white.shape[1])).max() < 0.08
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


def test_a_run_depends_on_the_seed_and_its_index_alone():
    many = jt.simulate(MODEL, STEPS, key=3, runs=70, sources=[jt.Gaussian(1), jt.Gaussian(1)])
    few, one = jt.simulate(MODEL, STEPS, key=3, runs=2, sources=jt.Gaussian(1)), jt.simulate(MODEL, STEPS, key=3)
    assert_close(few.sources[0], many.sources[0][:2], 1e-14)
    for name in ("states", "observations"):
        assert_close(getattr(few, name), getattr(many, name)[:2], 1e-14)
        assert_close(getattr(one, name), getattr(many, name)[0], 1e-14)
    assert len(np.unique(many.states[:, 0, 0])) == 70
    assert not np.isclose(*many.sources).any()
    assert not np.isclose(jt.simulate(MODEL, STEPS, key=4).states, one.states).any()


@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey, np.int64, jnp.asarray])
def test_every_form_of_a_key_gives_the_same_run(key):
    assert_close(jt.simulate(MODEL, STEPS, key=key(5)).states, jt.simulate(MODEL, STEPS, key=5).states, 0)


def test_a_key_of_another_kind_seeds_the_runs_too():
    first, again, other = (jt.simulate(MODEL, STEPS, key=jax.random.key(i, impl="rbg")).states for i in (0, 0, 1))
    assert_close(first, again, 0)
    assert not np.isclose(first, other).any()


def test_heavy_tailed_and_bounded_noise():
    model = jt.Model(A=0, C=1, process=jt.StudentT(4, dof=1), sensor=jt.Uniform(2, mean=1), prior=jt.Gaussian(1))
    data = jt.simulate(model, 5000, key=0)
    assert stats.kstest(data.states[:, 0], stats.cauchy(scale=2).cdf).pvalue > 1e-3
    assert stats.kstest((data.observations - data.states)[:, 0], stats.uniform(-1, 4).cdf).pvalue > 1e-3


def test_a_nonlinear_model_without_noise_follows_its_functions():
    still = {"process": jt.Gaussian(0), "sensor": jt.Gaussian(0), "prior": jt.Gaussian(0, mean=[1, 0, 0, 1, 1])}
    functions = {"transition": jt.models.coordinated_turn(0.5), "observation": jt.models.range_bearing()}
    data = jt.simulate(jt.NonlinearModel(**functions, **still, angles=(1,)), STEPS, key=0)
    bearing = np.angle(np.exp(0.5j * np.arange(1, STEPS + 1)))
    assert_close(data.observations, np.stack([np.ones(STEPS), bearing], -1))


@pytest.mark.slow
def test_inside_jit_and_grad():
    def spread(q):
        model = jt.models.random_walk(q=q).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(0))
        return (jt.simulate(model, 5, key=0).states ** 2).sum()

    assert_close(jax.jit(jax.grad(spread))(2.0), spread(1.0))


def test_refusals():
    with pytest.raises(ValueError, match="the model is unstable"):
        jt.simulate(MODEL.replace(A=1e40 * np.eye(3)), STEPS, key=0)
    with pytest.raises(ValueError, match="steps must be an integer of at least 1, got 0"):
        jt.simulate(MODEL, 0, key=0)
    with pytest.raises(ValueError, match=r"A must have shape.*got \(5, 3, 3\)"):
        jt.simulate(MODEL.replace(A=np.ones((5, 3, 3))), STEPS, key=0)


def test_an_observation_outside_its_domain_is_refused():
    laws = {"process": jt.Gaussian(1), "sensor": jt.Gaussian(1), "prior": jt.Gaussian(1, mean=[-50.0])}
    model = jt.NonlinearModel(transition=lambda x: x, observation=jax.numpy.sqrt, **laws)
    with pytest.raises(ValueError, match="domain"):
        jt.simulate(model, 5, key=0)


@pytest.mark.parametrize("sources", [0.1, [0.1], None])
def test_a_source_that_is_no_law_is_named(sources):
    model = jt.models.random_walk().model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    with pytest.raises(ValueError, match="sources must be noise laws"):
        jt.simulate(model, 3, key=0, sources=sources)
