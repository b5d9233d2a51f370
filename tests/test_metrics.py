"""The error measures against their definitions."""

import jax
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
