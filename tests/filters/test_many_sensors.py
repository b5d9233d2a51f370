"""More observations than states, and large dense models."""

import jax
import numpy as np
import pytest

import jaxtransfer as jt

FAMILIES = pytest.mark.parametrize("family", [jt.Kalman, jt.StudentVB, jt.ScaleMixture])


@FAMILIES
@pytest.mark.parametrize("sensors", [2, 20])
def test_redundant_sensors_under_a_vague_prior(family, sensors):
    """The innovation's covariance has a condition of 1e8, which an update through its inverse would square."""
    gains, noise, prior = np.linspace(1, 1.7, sensors), 1e-2, 1e6
    model = jt.Model(
        A=[[1]], C=gains[:, None], process=jt.Gaussian(0), sensor=jt.Gaussian(noise), prior=jt.Gaussian(prior)
    )
    z, sent = 5 * gains + 0.1 * np.sin([np.arange(sensors), np.arange(sensors) + 1])
    result = jt.run(family(transfer=jt.Informal()), model, z[None], source=jt.Gaussian(noise, mean=sent[None]))
    variance = 1 / (1 / prior + 2 * gains @ gains / noise)
    assert result.cov.item() == pytest.approx(variance, rel=1e-4)
    assert result.mean.item() == pytest.approx(variance * gains @ (z + sent) / noise, abs=1e-4 * variance**0.5)


@pytest.mark.parametrize("filter", [jt.Kalman(), jt.Kalman(square_root=True, linearisation="unscented")])
def test_large_models_stay_out_of_lapack(filter):
    """Its batched calls deadlock when every core runs one."""
    unit = jt.Gaussian(1)
    model = jt.NonlinearModel(
        transition=jax.numpy.sin,
        observation=lambda x: x[:16],
        process=unit,
        sensor=jt.Gaussian(np.ones(16)),
        prior=jt.Gaussian(np.ones(32)),
    )
    lowered = jax.jit(lambda z: jt.run(filter, model, z)).lower(np.zeros((128, 5, 16))).as_text()
    assert "lapack" not in lowered
    assert "lapack" in jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(16)).as_text()
