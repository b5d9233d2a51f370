"""The error measures against their definitions."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtransfer as jt
from tests.oracles.cases import assert_close, covariance

RNG = np.random.default_rng(0)
ESTIMATE, TRUTH = RNG.normal(size=(2, 4, 6, 3))
COV = covariance(RNG, 3, (4, 6))
MEASURES = [jt.metrics.tnse, jt.metrics.mnse, jt.metrics.rmse, jt.metrics.mne]


@pytest.mark.parametrize("components", [None, [-1, 0]])
def test_definitions(components):
    chosen = components or [0, 1, 2]
    error, cov = (ESTIMATE - TRUTH)[..., chosen], COV[..., chosen, :][..., chosen]
    squared = (error**2).sum(-1)
    expected = [squared.sum(-1), squared.mean(-1), np.sqrt(squared.mean(-1)), np.sqrt(squared).mean(-1)]
    assert_close([measure(ESTIMATE, TRUTH, components=components) for measure in MEASURES], expected)
    nees = (error * np.linalg.solve(cov, error[..., None])[..., 0]).mean((1, 2))
    assert_close(jt.metrics.nees(ESTIMATE, COV, TRUTH, components=components), nees)
    assert_close(jt.metrics.nis(jt.Gaussian(COV, mean=ESTIMATE), TRUTH, components=components), nees)


def test_gaps_in_the_truth_are_left_out():
    truth = [[1.0, np.nan], [np.nan, np.nan], [3.0, 4.0]]
    assert_close([measure(np.zeros((3, 2)), truth) for measure in MEASURES], [26, 13, np.sqrt(13), 3])
    cov = np.array([[[4, 1], [1, 1]], np.eye(2), np.eye(2)])
    assert_close(jt.metrics.nees(np.zeros((3, 2)), cov, truth), (1 / 4 + 25) / 3)


@pytest.mark.parametrize("measure", [*MEASURES, lambda estimate, truth: jt.metrics.nees(estimate, COV, truth)])
def test_a_nan_in_an_estimate_shows_in_its_run(measure):
    estimate = ESTIMATE.copy()
    estimate[2, 3, 1] = np.nan
    assert np.isnan(measure(estimate, TRUTH)).tolist() == [False, False, True, False]


@pytest.mark.parametrize("measure", MEASURES)
def test_gradient_is_finite_at_zero_error_and_in_gaps(measure):
    estimate = np.array([[1.0], [2.0]])
    assert_close(jax.jit(jax.grad(measure))(estimate, np.array([[1.0], [np.nan]])), np.zeros((2, 1)))


def test_a_singular_covariance_counts_by_its_rank():
    assert_close(jt.metrics.nees([[2.0, 2.0]], [np.ones((2, 2))], [[0, 0]]), 4)


def test_nis_takes_the_shorthands_of_a_predictor():
    assert_close(jt.metrics.nis(jt.Gaussian(4, mean=[[2, 4], [0, 2]]), np.zeros((2, 2))), (1 + 4 + 1) / 4)
    assert_close(jt.metrics.nis(jt.Gaussian([4, 1, 2], mean=[2, 3, 0]), np.zeros(3)), 10 / 3)


def test_a_large_offset_costs_no_precision_in_32_bit_mode():
    with jax.enable_x64(False):
        assert jt.metrics.rmse([1e9 + 0.25], [1e9]) == 0.25


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jt.metrics.mnse(ESTIMATE, TRUTH[..., :1]), r"truth must have the shape.*got \(4, 6, 1\)"),
        (lambda: jt.metrics.mnse(ESTIMATE, np.nan * TRUTH), "only NaN"),
        (lambda: jt.metrics.mnse(ESTIMATE, TRUTH, components=[3]), r"list indices below 3, got \[3\]"),
        (lambda: jt.metrics.mnse(ESTIMATE, TRUTH, components=1), "components must .* got 1"),
        (lambda: jt.metrics.nees(ESTIMATE, COV[:, 1:], TRUTH), r"cov must have shape \(\.\.\., 6, 3, 3\)"),
        (lambda: jt.metrics.nees(ESTIMATE[0], COV, TRUTH[0]), r"cov must have shape.*got \(4, 6, 3, 3\)"),
        (lambda: jt.metrics.nis(ESTIMATE, TRUTH), "predictor must be"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_nis_wraps_the_angles_that_it_is_given():
    predictor, z = jt.Gaussian(0.01, mean=[[7.0, np.pi - 0.1]]), [[0.0, 0.1 - np.pi]]
    assert jt.metrics.nis(predictor, z, angles=[1]) == pytest.approx((49 + 0.04) / 0.01 / 2)
    with pytest.raises(ValueError, match="angles"):
        jt.metrics.nis(predictor, z, angles=[2])


def test_errors_wrap_in_the_angles_that_are_given():
    estimate, truth = [[7.0, np.pi - 0.1]], [[0.0, 0.1 - np.pi]]
    assert_close([m(estimate, truth, components=[1], angles=[1]) for m in MEASURES], [0.04, 0.04, 0.2, 0.2])
    assert_close(jt.metrics.nees(estimate, [np.eye(2)], truth, angles=[1]), (49 + 0.04) / 2)


def test_measures_work_under_strict_rank_promotion():
    def measured():
        errors = [measure(jnp.asarray(ESTIMATE), TRUTH[0], angles=[0]) for measure in MEASURES]
        return [*errors, jt.metrics.nis(jt.Gaussian(COV[0], mean=ESTIMATE), jnp.asarray(TRUTH[0]))]

    with jax.numpy_rank_promotion("raise"):
        strict = measured()
    assert_close(strict, measured())


DEVICES = """
import jax, numpy as np, jaxtransfer as jt
jax.config.update("jax_num_cpu_devices", 2)
there = jax.device_put(np.ones((3, 2), "float32"), device := jax.devices()[1])
for other in (np.zeros((3, 2)), np.zeros((3, 2), "float32"), there):
    values = [jt.metrics.rmse(there, other), jt.metrics.mne(other, there)]
    values.append(jt.metrics.nees(there, np.tile(np.eye(2), (3, 1, 1)), other))
    assert all(value.devices() == {device} for value in values)
"""


@pytest.mark.slow
def test_a_measure_stays_on_the_device_of_its_arrays():
    done = subprocess.run([sys.executable, "-c", DEVICES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_angles_of_any_model_can_be_passed_on():
    model = jt.models.random_walk().model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    assert jt.metrics.mne([7.0], [0.0], angles=model.state_angles) == 7
    assert jt.metrics.nis(jt.Gaussian(1.0, mean=[[7.0]]), [0.0], angles=model.angles) == 49
