"""Each transfer rule of the Kalman filter against its literal form."""

import numpy as np
import pytest

import jaxtransfer as jt
from tests.oracles import kalman as literal
from tests.oracles.cases import STATES, STEPS, assert_close, assert_matches, covariance, random_case, slow
from tests.oracles.kalman import Sent, kalman

RULES = ["static", "informal", "robust", "fusion"]


def rule_and_source(name, mean, cov):
    if name == "fusion":
        return jt.Fusion(jt.Gaussian(cov)), mean
    return {"static": jt.Static(), "informal": jt.Informal(), "robust": jt.Robust()}[name], jt.Gaussian(cov, mean=mean)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("states", "observed"), [(1, 1), slow(3, 2), slow(6, 3), slow(14, 13), slow(30, 10)])
def test_rule_is_the_literal_one(name, states, observed):
    case = random_case(7, states, observed, varying=True).with_gaps()
    rule, source = rule_and_source(name, case.zs, case.Rs)
    result = jt.run(jt.Kalman(transfer=rule), case.model(), case.z, source=source, inputs=case.u)
    assert_matches(result, kalman(case, [Sent(name, case.zs, case.Rs)]))


@pytest.mark.parametrize(("alpha", "beta"), [(0, 0), (1e-10, 1e-10), (3, 0.1), (1e10, 1e10), (1e-10, 1e10)])
def test_robust_follows_its_hyperprior(alpha, beta):
    case = random_case(8).with_gaps()
    result = jt.run(jt.Kalman(transfer=jt.Robust(alpha=alpha, beta=beta)), case.model(), case.z, source=case.source)
    assert_matches(result, kalman(case, [Sent("robust", case.zs, case.Rs, alpha=alpha, beta=beta)]))


def test_extreme_hyperpriors_give_static_transfer_and_none():
    case = random_case(9)
    for alpha, sources in ((1e12, [Sent("static", case.zs, case.Rs)]), (0.0, [])):
        filter = jt.Kalman(transfer=jt.Robust(alpha=alpha, beta=1e12))
        assert_close(jt.run(filter, case.model(), case.z, source=case.source).mean, kalman(case, sources)["mean"])


def test_several_sources_each_have_their_rule_and_matrix():
    case, rng = random_case(10).with_gaps(), np.random.default_rng(0)
    C, speed, noise = rng.normal(size=(1, STATES)), rng.normal(size=(STEPS, 1)), covariance(rng, 1, (STEPS,))
    speed[6] = np.nan
    raw = random_case(11).with_gaps().z
    rules = (jt.Robust(alpha=1, beta=2), jt.Robust(), jt.Fusion(jt.Gaussian(case.Rs[0])), jt.Static(), jt.Informal())
    sources = [case.source, jt.Source(jt.Gaussian(noise, mean=speed), C=C), raw, case.source, case.source]
    sent = [
        Sent("robust", case.zs, case.Rs, alpha=1, beta=2),
        Sent("robust", speed, noise, C),
        Sent("fusion", raw, case.Rs[0]),
        Sent("static", case.zs, case.Rs),
        Sent("informal", case.zs, case.Rs),
    ]
    assert_matches(jt.run(jt.Kalman(transfer=rules), case.model(), case.z, source=sources), kalman(case, sent))


def test_one_rule_serves_a_list_of_sources_in_any_order():
    case, other = random_case(12, 1, 1).with_gaps(), random_case(13, 1, 1)
    expected = kalman(case, [Sent("robust", c.zs, c.Rs) for c in (case, other)])
    for order in (1, -1):
        sources = [case.source, other.source][::order]
        result = jt.run(jt.Kalman(transfer=jt.Robust()), case.model(), case.z, source=sources)
        assert_matches(result, expected | {"scale": expected["scale"][:, ::order]})


def test_fusion_removes_each_sensors_own_bias():
    case = random_case(14, 1, 1, varying=True)
    model = case.model().replace(sensor=jt.Gaussian(case.R, mean=2.0))
    filter = jt.Kalman(transfer=jt.Fusion(jt.Gaussian(case.Rs, mean=-7.0)))
    result = jt.run(filter, model, case.z + 2, source=case.zs - 7, inputs=case.u)
    assert_close(result.mean, kalman(case, [Sent("fusion", case.zs, case.Rs)])["mean"])


@pytest.mark.parametrize("square_root", [False, slow(True)])
def test_covariance_intersection_minimises_the_determinant(square_root):
    case = random_case(15).with_gaps()
    case = case.but(Rs=case.Rs * np.logspace(-2, 1, STEPS)[:, None, None])
    filter = jt.Kalman(transfer=jt.CovarianceIntersection(), square_root=square_root)
    result = jt.run(filter, case.model(), case.z, source=case.source)
    m, P, weights = case.m0, case.P0, []
    for i in range(STEPS):
        m, P = case.A @ m, case.A @ P @ case.A.T + case.Q
        if len((sent := literal.observed_part(case.zs[i], case.C, case.Rs[i]))[0]):
            weights.append(1 - 1 / float(result.scale[i]))
            assert weights[-1] == pytest.approx(literal.best_intersection_weight(m, P, *sent), abs=1.01 * 2**-13)
            m, P = literal.intersection(m, P, *sent, weights[-1])
        else:
            assert result.scale[i] == 1
        m, P = literal.update(m, P, *literal.observed_part(case.z[i], case.C, case.R))
        assert_close(result.mean[i], m)
        assert_close(result.cov[i], P)
    assert min(weights) < 0.5 < 0.99 < max(weights)
