import functools

import numpy as np
import pytest

import jaxtransfer as jt

MODEL = jt.models.constant_velocity(0.1, q=0.01, dim=2, noise="discrete").model(
    sensor=jt.Gaussian(1), prior=jt.Gaussian(1e-5)
)
PRECISE = MODEL.replace(sensor=jt.Gaussian(0.01))
ROBUST = jt.Kalman(transfer=jt.Robust())
TIME = np.arange(400)[:, None]
DURING = (TIME >= 120) & (TIME < 240)


@functools.cache
def data():
    return jt.simulate(MODEL, 400, key=2026, runs=512, sources=[PRECISE] * 3)


def published(z):
    return jt.run(jt.Kalman(), PRECISE, z, keep="predictor").predictor


def run(filter, source=None):
    keep = ("mean", "cov", "trust") if isinstance(filter, jt.Guarded) else "mean"
    return jt.run(filter, MODEL, data().observations, source=source, keep=keep)


def error(result):
    return float(jt.metrics.mnse(result.mean, data().states).mean())


def test_a_healthy_source_keeps_its_gain():
    source = published(data().sources[0])
    assert error(run(jt.Guarded(ROBUST), source)) < 1.15 * error(run(ROBUST, source))


@pytest.mark.parametrize("size", [0.3, 1, 1.5, 3, 10, 1e3, 1e9])
def test_drift_of_any_size_costs_little(size):
    result = run(jt.Guarded(ROBUST), published(data().sources[0] + size * TIME / 399))
    assert error(result) < 1.15 * error(run(jt.Kalman()))
    assert jt.metrics.nees(result.mean, result.cov, data().states).mean() < 3


@pytest.mark.parametrize("fault", ["offset", "frozen", "understated"])
def test_a_failed_source_is_dropped_and_taken_back(fault):
    z, exact = data().sources[0], data().states[..., :2]
    failed = {"offset": z + 3, "frozen": z[:, 119:120], "understated": exact + 50 * (z - exact)}[fault]
    result = run(jt.Guarded(ROBUST), published(np.where(DURING, failed, z)))
    trust = result.trust.mean(0)
    assert trust[115] > 0.9 and trust[235] < 0.3 and trust[-1] > 0.9
    assert error(result) < error(run(jt.Kalman()))


@pytest.mark.slow
def test_two_good_sources_outvote_a_drifting_one():
    good = [published(z) for z in data().sources[1:]]
    for size in (0.1, 0.3, 1, 10):
        result = run(jt.Guarded(ROBUST), [published(data().sources[0] + size * TIME / 399), *good])
        assert error(result) < 1.25 * error(run(ROBUST, good))


LEVEL = jt.models.random_walk(q=0.01).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))


def test_a_vote_exposes_what_the_target_cannot_see():
    sources = [jt.Gaussian(1e-4, mean=np.full((80, 1), value)) for value in (0.0, 0.08, 0.0)]
    guarded, z = jt.Guarded(jt.Kalman(transfer=jt.Informal())), np.zeros(80)
    assert jt.run(guarded, LEVEL, z, source=sources[1]).trust[-1] > 0.9
    result = jt.run(guarded, LEVEL, z, source=sources)
    assert result.trust.shape == result.scale.shape == (80, 3)
    assert (result.trust[-1] > 0.5).tolist() == [True, False, True]
    assert abs(result.mean[-1, 0]) < 1e-6

    state = guarded.init(LEVEL, sources=3)
    for t in range(3):
        state, live = guarded.step(LEVEL, state, z[t], source=[jt.Gaussian(1e-4, mean=s.mean[t]) for s in sources])
    np.testing.assert_allclose(live.mean, result.mean[2], rtol=1e-10)
    with pytest.raises(ValueError, match="pass sources= to init"):
        guarded.step(LEVEL, state, 0.0, source=jt.Gaussian(1, mean=[0.0]))


@pytest.mark.parametrize("family", [jt.StudentVB, jt.ScaleMixture])
def test_student_filters_are_guarded_too(family):
    model = LEVEL.replace(sensor=jt.StudentT(1, dof=3))
    truth = jt.simulate(model, 300, key=1, runs=64, sources=[jt.Gaussian(0.01)])

    def mnse(filter, offset=None):
        source = None if offset is None else jt.Gaussian(0.01, mean=truth.sources[0] + offset)
        result = jt.run(filter, model, truth.observations, source=source, keep="mean")
        return jt.metrics.mnse(result.mean, truth.states).mean()

    guarded, isolated = jt.Guarded(family(transfer=jt.Robust())), mnse(family())
    assert mnse(guarded, 0.0) < 0.5 * isolated
    assert mnse(guarded, 1.5) < 1.15 * isolated


def test_a_source_of_other_components():
    model = jt.models.constant_velocity(0.1, q=1.0).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    truth = jt.simulate(model, 300, key=3, sources=[model.replace(C=[0, 1], sensor=jt.Gaussian(0.01))])
    for offset, trusted in ((0, True), (2, False)):
        speed = jt.Source(jt.Gaussian(0.01, mean=truth.sources[0] + offset), C=[0, 1])
        result = jt.run(jt.Guarded(ROBUST), model, truth.observations, source=speed)
        assert (result.trust[100:].mean() > 0.5) == trusted


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jt.Guarded(jt.Particle(transfer=jt.Static())), "one of Kalman"),
        (lambda: jt.Guarded(jt.Kalman()), "no source to guard"),
        (lambda: jt.Guarded(ROBUST, fault_rate=1.5), "fault_rate"),
        (lambda: jt.Guarded(ROBUST, tolerance=-1), "tolerance"),
    ],
)
def test_bad_settings_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_an_overflow_in_the_guard_itself_is_reported():
    z = np.zeros(20, np.float32)
    z[10] = 1e20
    with pytest.warns(jt.BreakdownWarning):
        assert jt.run(jt.Guarded(ROBUST), LEVEL, z, source=jt.Gaussian(0.02, mean=0 * z[:, None])).breakdowns > 0
