"""The scale-mixture filter against the Kalman filter and against quadrature."""

import numpy as np
import pytest
from scipy import stats

import jaxtransfer as jt
from tests.oracles.cases import FILTERS, assert_matches, random_case
from tests.oracles.kalman import Sent, kalman


@pytest.mark.parametrize("singular", [False, True])
def test_tends_to_kalman(singular):
    case = random_case(1).with_gaps()
    case = case.with_singular_process() if singular else case
    expected = kalman(case, [Sent("robust", case.zs, case.Rs, alpha=0.5, beta=0.3)])
    for dof, tolerance in ((1e4, 2e-2), (1e9, 1e-4), (np.inf, 1e-9)):
        result = jt.run(FILTERS["ScaleMixture"], case.model((dof, dof)), case.z, source=case.source)
        assert_matches(result, expected, tolerance)


@pytest.mark.parametrize("dofs", [(np.inf, 3), (3, np.inf), (4, 1), (1, 4)])
def test_first_step_is_near_the_exact_posterior(dofs):
    """Four values for a scale are a coarse rule, so the likelihood is only good to about a factor of two."""
    model = jt.Model(
        A=1, C=1, process=jt.StudentT(1, dof=dofs[0]), sensor=jt.StudentT(1, dof=dofs[1]), prior=jt.Gaussian(0)
    )
    z, x = np.array([0.0, 1, 2, 4, 8]), np.linspace(-60, 60, 24001)
    joint = stats.t(dofs[0]).pdf(x) * stats.t(dofs[1]).pdf(z[:, None] - x)
    evidence = np.trapezoid(joint, x)
    mean = np.trapezoid(joint * x, x) / evidence
    spread = np.sqrt(np.trapezoid(joint * x**2, x) / evidence - mean**2)
    result = jt.run(jt.ScaleMixture(), model, z[:, None, None])
    np.testing.assert_allclose(result.log_likelihood[:, 0], np.log(evidence), atol=0.7)
    assert (np.abs(result.mean[:, 0, 0] - mean) < 0.6 * spread).all()


def test_a_sensor_of_infinite_dof_is_the_limit_of_finite_ones():
    case = random_case(3)
    case.z[5:] += 20
    results = [
        jt.run(FILTERS["ScaleMixture"], case.model((2, dof)), case.z, source=case.source) for dof in (np.inf, 1e12)
    ]
    assert_matches(*results, 1e-6)


def test_scales_mark_the_kind_of_outlier():
    case = random_case(2)
    case.z[5] += 100
    case.zs[8] += 100
    result = jt.run(FILTERS["ScaleMixture"], case.model((np.inf, 3)), case.z, source=case.source)
    assert np.flatnonzero(result.sensor_scale > 100).tolist() == [5]
    assert np.flatnonzero(result.scale > 100).tolist() == [8]
