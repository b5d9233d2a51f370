"""The variational Student-t filter against the paper's algorithm."""

import numpy as np
import pytest
from scipy import stats

import jaxtransfer as jt
from tests.oracles.cases import STEPS, assert_close, assert_matches, covariance, fields, random_case, slow
from tests.oracles.kalman import Sent, kalman
from tests.oracles.student import algorithm_one


def with_outliers(case):
    case.z[6] += 40
    case.zs[8] -= 100
    case.z[10:] += 15
    case.zs[10:] += 15
    return case.with_gaps()


@pytest.mark.parametrize("dofs", [(4, 1), (1, np.inf), (np.inf, 2.5), (1, 1)])
def test_robust_transfer_is_algorithm_one(dofs):
    case = with_outliers(random_case(1))
    filter = jt.StudentVB(transfer=jt.Robust(alpha=1e-8, beta=1e-8))
    expected = algorithm_one(case, *dofs, Sent("robust", case.zs, case.Rs, alpha=1e-8, beta=1e-8))
    assert_matches(jt.run(filter, case.model(dofs), case.z, source=case.source), expected, 1e-6)


@pytest.mark.parametrize(
    ("states", "observed", "iterations"), [(3, 2, 16), (1, 1, 1), slow(4, 2, 3), slow(2, 3, 16), slow(30, 10, 16)]
)
def test_isolated_filter_is_algorithm_one(states, observed, iterations):
    case = with_outliers(random_case(2, states, observed, varying=True))
    result = jt.run(jt.StudentVB(iterations=iterations), case.model((4, 1)), case.z, inputs=case.u)
    assert_matches(result, algorithm_one(case, 4, 1, iterations=iterations), 1e-6)


@pytest.mark.parametrize("dof", [1.0, np.inf])
def test_fusion_is_algorithm_one(dof):
    case = with_outliers(random_case(3))
    filter = jt.StudentVB(transfer=jt.Fusion(jt.StudentT(case.Rs[0], dof=dof)))
    expected = algorithm_one(case, 4, 1, Sent("fusion", case.zs, case.Rs[0], alpha=dof, beta=dof))
    assert_matches(jt.run(filter, case.model((4, 1)), case.z, source=case.zs), expected, 1e-6)


@pytest.mark.parametrize("singular", [False, True])
def test_tends_to_kalman(singular):
    case = random_case(4).with_gaps()
    case = case.with_singular_process() if singular else case
    expected = kalman(case, [Sent("static", case.zs, case.Rs)])
    filter = jt.StudentVB(transfer=jt.Robust(alpha=1e14, beta=1e14))
    for dof, tolerance in ((1e3, 2e-2), (1e8, 1e-6), (np.inf, 1e-9)):
        assert_matches(jt.run(filter, case.model((dof, dof)), case.z, source=case.source), expected, tolerance)


def test_a_noiseless_state_does_not_count_towards_the_process_scale():
    small = random_case(5, 2, 2)

    def padded(matrix, corner):
        return np.pad(matrix, (0, 1)) + np.diag([0, 0, corner])

    case = small.but(
        A=padded(small.A, 1),
        Q=padded(small.Q, 0),
        P0=padded(small.P0, 1),
        m0=np.append(small.m0, 3),
        C=np.pad(small.C, ((0, 0), (0, 1))),
    )
    expected = algorithm_one(small, 4, 3, Sent("robust", case.zs, case.Rs, alpha=0.5, beta=0.3))
    result = case.run("StudentVB")
    assert_close(result.process_scale, expected["process_scale"], 1e-6)
    assert_close(result.mean[:, :2], expected["mean"], 1e-6)


def test_a_singular_process_is_tracked_about_as_well_as_by_kalman():
    """On Gaussian data with a Q of rank one, the inferred process scale must stay near 1."""
    motion = jt.models.constant_acceleration(0.5, noise="discrete")
    case = random_case().but(A=motion.A, Q=motion.Q, C=np.eye(2, 3), R=np.eye(2), Rs=np.ones((STEPS, 1, 1)) * np.eye(2))
    data = jt.simulate(case.model(), STEPS, key=0, sources=[jt.Gaussian(1.0)])
    case = case.but(z=np.asarray(data.observations), zs=np.asarray(data.sources[0]))
    result = case.run("StudentVB")
    assert 0.3 < np.median(result.process_scale) < 3
    assert jt.metrics.rmse(result.mean, data.states) < 1.3 * jt.metrics.rmse(case.run("Kalman").mean, data.states)


def test_rounding_in_a_singular_process_is_not_taken_for_noise():
    """A spurious direction of variance 1e-16 would put the process scale near 1e16."""
    case, rng = random_case(8), np.random.default_rng(0)
    for _ in range(40):
        assert case.but(Q=covariance(rng, 3, rank=2)).run("StudentVB").process_scale.max() < 1e3


def test_likelihood_is_the_sensors_law_about_the_prediction():
    case = random_case(6, varying=True)
    found = fields(jt.run(jt.StudentVB(), case.model((4, 3)), case.z, inputs=case.u))
    laws = zip(found["predictor_mean"], found["predictor_cov"], case.z, strict=True)
    assert_close(found["log_likelihood"], [stats.multivariate_t(m, S, df=3).logpdf(z) for m, S, z in laws])


@pytest.mark.slow
def test_a_source_with_its_own_matrix_is_one_more_sensor():
    case = random_case(7, 3, 3).with_gaps()
    case = case.but(R=np.diag([1.0, 2.0, 0.5]))
    target = case.but(C=case.C[:2], R=case.R[:2, :2], z=case.z[:, :2])
    source = jt.Source(jt.Gaussian(0.5, mean=case.z[:, 2:]), C=case.C[2])
    result = jt.run(jt.StudentVB(transfer=jt.Informal()), target.model((4, np.inf)), target.z, source=source)
    expected = algorithm_one(case, 4, np.inf)
    assert_matches(result, {name: expected[name] for name in ("mean", "cov", "process_scale")}, 1e-6)
