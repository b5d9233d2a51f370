"""The Kalman filter against filterpy and against its literal form."""

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter

import jaxtransfer as jt
from tests.oracles.cases import RUNS, assert_close, assert_matches, fields, random_case, slow
from tests.oracles.kalman import Sent, kalman

SIZES = [(1, 1), (3, 2), (30, 10), slow(2, 4), slow(6, 3), slow(7, 2), slow(14, 13)]


@pytest.mark.parametrize(("states", "observed"), SIZES)
def test_isolated_filter_agrees_with_filterpy(states, observed):
    case = random_case(1, states, observed, varying=True)
    case.z[3] = np.nan
    peer = KalmanFilter(states, observed)
    peer.x, peer.P = case.m0.copy(), case.P0.copy()
    means, covs, densities = [], [], []
    for i, z in enumerate(case.z):
        peer.predict(case.u[i], case.B[i], case.A[i], case.Q[i])
        if i != 3:
            peer.update(z, case.R[i], case.C[i])
        means.append(peer.x.copy())
        covs.append(peer.P.copy())
        densities.append(0.0 if i == 3 else peer.log_likelihood)
    result = jt.run(jt.Kalman(), case.model(), case.z, inputs=case.u)
    assert_matches(result, {"mean": means, "cov": covs, "log_likelihood": densities})


@pytest.mark.parametrize(("states", "observed"), SIZES)
def test_isolated_filter_with_partial_gaps_is_the_literal_one(states, observed):
    case = random_case(2, states, observed, varying=True).with_gaps()
    assert_matches(jt.run(jt.Kalman(), case.model(), case.z, inputs=case.u), kalman(case))


@pytest.mark.parametrize(("states", "observed"), [(3, 2), slow(1, 1), slow(14, 4), slow(30, 13)])
def test_square_root_form_is_the_literal_filter(states, observed):
    case = random_case(3, states, observed).with_gaps()
    assert_matches(case.run("square-root"), kalman(case, [Sent("robust", case.zs, case.Rs, alpha=0.5, beta=0.3)]))


def test_current_message_follows_the_update():
    case = random_case(4).with_gaps()
    filter = jt.Kalman(transfer=jt.Robust(), message="current", iterations=2)
    expected = kalman(case, [Sent("robust", case.zs, case.Rs)], iterations=2, current=True)
    assert_matches(jt.run(filter, case.model(), case.z, source=case.source), expected)


def test_means_of_the_noises_act_as_offsets():
    case = random_case(5)
    drift, bias = np.array([0.3, -1.0, 2.0]), np.array([5.0, -4.0])
    model = case.model().replace(process=jt.Gaussian(case.Q, mean=drift), sensor=jt.Gaussian(case.R, mean=bias))
    expected = kalman(case.but(B=drift[:, None], u=np.ones((len(case.z), 1))))
    expected["predictor_mean"] += bias
    assert_matches(jt.run(jt.Kalman(), model, case.z + bias), expected)


def test_each_run_may_have_its_own_model_and_prior():
    cases = [random_case(seed) for seed in range(RUNS)]
    stacked = {name: np.stack([getattr(c, name) for c in cases]) for name in ("A", "C", "Q", "R", "m0", "P0", "z")}
    batch = cases[0].but(**stacked | {name: stacked[name][:, None] for name in "ACQR"})
    found = fields(jt.run(jt.Kalman(), batch.model(), batch.z))
    for i, case in enumerate(cases):
        assert_matches({name: value[i] for name, value in found.items()}, kalman(case))


def test_sparse_compiles_in_the_zeros_and_notices_when_they_move():
    motion = jt.models.constant_velocity(0.1)
    case = random_case(6, 2, 1).but(A=motion.A, C=motion.C, Q=motion.Q)
    for problem in (case, case.but(A=motion.A.T)):
        expected = kalman(problem, [Sent("robust", case.zs, case.Rs, alpha=0.5, beta=0.3)])
        assert_matches(problem.run("Kalman", sparse=True), expected)


def test_keep_limits_what_is_stored():
    case = random_case()
    result = case.run("Kalman", keep=("mean",))
    assert set(result.fields) == {"mean", "breakdowns"}
    assert_close(result.mean, case.run("Kalman").mean)
    with pytest.raises(AttributeError, match=r"no 'cov'.*keep="):
        _ = result.cov
    with pytest.raises(ValueError, match="Did you mean 'mean'"):
        case.run("Kalman", keep=("means",))


def test_transfer_helps_on_the_uwb_recording(recordings):
    table = pd.read_csv(recordings / "uwb-trolley.csv")
    target, source, truth = (table[[f"{n}_east_m", f"{n}_north_m"]] for n in ("target", "source", "ref"))
    motion = jt.models.constant_velocity(table.time_s.diff().fillna(0), q=1, dim=2)
    model = motion.model(sensor=jt.Gaussian(0.04), prior=jt.Gaussian(10))
    predictor = jt.run(jt.Kalman(), model.replace(sensor=jt.Gaussian(0.0025)), source).predictor
    alone = jt.run(jt.Kalman(), model, target)
    helped = jt.run(jt.Kalman(transfer=jt.Robust()), model, target, source=predictor)
    assert jt.metrics.rmse(alone.mean[:, :2], truth) == pytest.approx(0.274, abs=1e-3)
    assert jt.metrics.rmse(helped.mean[:, :2], truth) == pytest.approx(0.204, abs=1e-3)


def test_init_takes_a_model_that_varies_in_time():
    model = jt.models.random_walk([1.0, 2.0]).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(3, mean=5))
    assert jt.Kalman().init(model).mean.tolist() == [5]
