"""The particle filter against the cases whose answer is known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtransfer as jt
from tests.oracles.cases import RUNS, assert_close, fields, random_case, slow
from tests.oracles.kalman import Sent, kalman

MANY = 100_000


def assert_near(result, expected, tolerance=0.08):
    found = fields(result)
    for mean, cov in (("mean", "cov"), ("predictor_mean", "predictor_cov")):
        spread = np.sqrt(np.diagonal(expected[cov], 0, 1, 2))
        assert np.abs((found[mean] - expected[mean]) / spread).max() < tolerance
        assert np.abs((found[cov] - expected[cov]) / spread[:, None] / spread[..., None]).max() < 1.5 * tolerance
    np.testing.assert_allclose(found["log_likelihood"], expected["log_likelihood"], atol=tolerance)


def level(sensor, q=0.01):
    return jt.models.random_walk(q=q).model(sensor=sensor, prior=jt.Gaussian(1))


@pytest.mark.parametrize("options", [{}, {"resampling": "multinomial", "threshold": 1}, {"message": "current"}])
@pytest.mark.slow
def test_tends_to_kalman(options):
    case = random_case(1, varying=True).with_gaps()
    result = jt.run(jt.Particle(particles=MANY, **options), case.model(), case.z, inputs=case.u, key=0)
    assert_near(result, kalman(case, current="message" in options))


def test_every_rule_tends_to_kalmans():
    case = random_case(2).with_gaps()
    rules = (jt.Static(), jt.Informal(), jt.Robust(), jt.Fusion(jt.Gaussian(3 * case.Rs)))
    wide = jt.Gaussian(3 * case.Rs, mean=case.zs)
    sources = [wide, jt.Source(wide, C=case.C), wide, case.zs]
    result = jt.run(jt.Particle(particles=MANY, transfer=rules), case.model(), case.z, source=sources, key=0)
    expected = kalman(case, [Sent(name, case.zs, 3 * case.Rs) for name in ("static", "informal", "robust", "fusion")])
    assert_near(result, expected)


@pytest.mark.slow
def test_static_transfer_is_the_mean_log_likelihood_of_the_samples():
    model, samples = level(jt.StudentT(1, dof=2), q=0), np.array([0.5, 1.0, 4.0])
    filter = jt.Particle(particles=MANY, transfer=jt.Static())
    result = jt.run(filter, model, [np.nan], source=jt.Empirical(samples[None, :, None]), key=0)
    x = np.linspace(-8, 8, 2001)
    density = stats.norm.pdf(x) * np.exp(stats.t(2).logpdf(samples[:, None] - x).mean(0))
    assert result.mean[0, 0] == pytest.approx(x @ density / density.sum(), abs=0.02)


@pytest.mark.slow
def test_uniform_noise_gives_the_overlap_of_the_readings():
    model = jt.Model(A=1, C=1, process=jt.Uniform(0), sensor=jt.Uniform(1), prior=jt.Uniform(2))
    result = jt.run(jt.Particle(particles=MANY), model, [0.0, 1.5], key=0)
    np.testing.assert_allclose(result.mean[:, 0], [0, 0.75], atol=0.02)
    np.testing.assert_allclose(result.cov[:, 0, 0], [2**2 / 12, 0.5**2 / 12], rtol=0.05)
    np.testing.assert_allclose(np.exp(result.log_likelihood), [1 / 4, 1 / 8], rtol=0.05)
    np.testing.assert_allclose(result.effective_size, [MANY / 2, MANY / 8], rtol=0.05)
    assert np.abs(result.predictor.samples[0]).max() <= 3


@pytest.mark.parametrize("sensor", [jt.Uniform(0.5), slow(jt.Gaussian(0.1))])
def test_vanished_weights_are_reported_and_the_track_is_recovered(sensor):
    z = np.zeros(20)
    z[4], z[10:], z[11] = 1e12, 300, np.nan
    result = jt.run(jt.Particle(), level(sensor), z, key=0)
    assert np.flatnonzero(result.collapsed).tolist() == [4, 10, 12]
    np.testing.assert_allclose(result.mean[:, 0], np.where(np.arange(20) < 12, 0, 300), atol=0.2)
    assert np.isfinite(result.log_likelihood).all()


@pytest.mark.slow
def test_a_source_that_no_particle_can_explain_is_reported_and_ignored():
    filter, source = jt.Particle(transfer=jt.Fusion(jt.Uniform(1))), np.array([0, 50.0, 0])
    result = jt.run(filter, level(jt.Gaussian(1)), np.zeros(3), source=source, key=0)
    silent = jt.run(filter, level(jt.Gaussian(1)), np.zeros(3), source=np.where(source, np.nan, 0), key=0)
    assert result.collapsed.tolist() == [False, True, False]
    assert_close(result.mean, silent.mean)


@pytest.mark.slow
def test_particles_outside_the_domain_of_the_sensor_are_reported():
    laws = {"process": jt.Gaussian(1), "sensor": jt.Gaussian(1), "prior": jt.Gaussian([1])}
    with pytest.warns(jt.BreakdownWarning):
        jt.run(jt.Particle(), jt.NonlinearModel(transition=jnp.sin, observation=jnp.log, **laws), [0.0], key=0)


@pytest.mark.slow
def test_the_key_and_the_run_set_the_random_numbers():
    case = random_case(3).with_gaps()
    batch = case.but(z=np.stack([case.z] * RUNS), zs=np.stack([case.zs] * RUNS))
    means = batch.run("Particle").mean
    np.testing.assert_array_equal(batch.run("Particle").mean, means)
    assert len(np.unique(means[:, -1, 0])) == RUNS
    reseeded = jt.run(jt.Particle(transfer=jt.Robust()), case.model(), case.z, source=case.source, key=1)
    assert not np.isclose(reseeded.predictor.mean[0], case.run("Particle").predictor.mean[0]).any()
