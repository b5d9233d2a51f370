"""The bounded filters' rules, results and behaviour at the edges.

Most tests share one batch shape and one filter, and so one compilation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtransfer as jt
from jaxtransfer.engine import batch
from jaxtransfer.filters import arguments
from jaxtransfer.inference.run import filtering_job

SHAPES = [
    pytest.param({"shape": "box"}, id="box"),
    pytest.param({"shape": "box", "via_parallelotope": True}, id="box-via", marks=pytest.mark.slow),
    pytest.param({"frame": "image"}, id="image", marks=pytest.mark.slow),
    pytest.param({"frame": "qr"}, id="qr", marks=pytest.mark.slow),
    pytest.param({"shape": "zonotope", "order": 2}, id="zonotope", marks=pytest.mark.slow),
]
LEVEL = jt.Model(A=1, C=1, process=jt.Uniform(0), sensor=jt.Uniform(1), prior=jt.Uniform(10))


def plane(unit=1.0, sensor=0.5):
    return jt.Model(
        A=[[1, 1], [0, 0.9]],
        C=[[1, 0], [0.3, 1]],
        process=jt.Uniform(np.array([0, 0.1]) * unit),
        sensor=jt.Uniform(sensor * unit),
        prior=jt.Uniform(np.array([0, 1]) * unit),
    )


def close(first, second, **tolerance):
    for name in ("mean", "cov", "lower", "upper", "log_likelihood", "contradicted"):
        assert_allclose(getattr(first, name), getattr(second, name), **({"rtol": 1e-7, "atol": 1e-9} | tolerance))


class Case:
    """A singular prior, singular process noise and gaps, with a precise source."""

    def __init__(self, options):
        data = jt.simulate(plane(), 12, key=0, runs=3, sources=[jt.Uniform(0.05)])
        self.states, self.z, self.other = (np.array(x) for x in (data.states, data.observations, data.sources[0]))
        self.z[0, 3] = self.z[1, 5, 0] = self.other[2, 7, 1] = np.nan
        self.alone = jt.Bounded(**options)
        self.filter = self.alone.replace(transfer=jt.Intersect())
        self.source = self.predictor()
        self.result = self.run()

    def predictor(self, unit=1.0):
        return jt.run(self.alone, plane(unit, 0.05), self.other * unit).predictor

    def run(self, z=None, source=None, model=None):
        return jt.run(self.filter, model or plane(), self.z if z is None else z, source=source or self.source)


@pytest.fixture(scope="module", params=SHAPES)
def case(request):
    return Case(request.param)


def test_the_fields_describe_one_set(case):
    result = case.result
    G = np.asarray(result.set.generators)
    assert_allclose(result.cov, G @ G.mT / 3, atol=1e-15)
    assert_allclose(result.upper - result.mean, np.abs(G).sum(-1), atol=1e-12)
    assert_allclose(result.mean - result.lower, np.abs(G).sum(-1), atol=1e-12)
    assert_allclose(result.volume, np.exp(result.set.log_volume))
    assert jt.metrics.containment(result.set, case.states).tolist() == [1, 1, 1]
    assert jt.metrics.containment(result.set, case.states + 5).tolist() == [0, 0, 0]
    assert not result.contradicted.any()
    before = result.transfer.before
    assert_allclose(result.predictor.mean, before.centre @ plane().C.T, atol=1e-12)
    assert_allclose(result.predictor.half_width, np.abs(plane().C @ before.generators).sum(-1) + 0.5)


def test_a_precise_source_helps(case):
    alone = jt.run(case.alone, plane(), case.z)
    assert jt.metrics.tnse(case.result.mean, case.states).sum() < jt.metrics.tnse(alone.mean, case.states).sum()


@pytest.mark.parametrize("where", ["mean", "set", "everywhere"])
def test_a_missing_source_is_no_source(case, where):
    gone = jax.tree.map(lambda x: x * np.nan, case.source)
    source = gone if where == "everywhere" else case.source.replace(**{where: getattr(gone, where)})
    close(case.run(source=source), jt.run(case.alone, plane(), case.z))


def test_a_source_that_misses_is_flagged_and_ignored(case):
    wrong = case.source.replace(set=case.source.set.replace(centre=case.source.set.centre + np.array([0, 100])))
    result = case.run(source=wrong)
    assert result.contradicted.all()
    assert_allclose(result.mean, jt.run(case.alone, plane(), case.z).mean, atol=1e-9)


def test_data_that_miss_are_flagged_and_the_set_recovers(case):
    z = case.z.copy()
    z[0, 2, 0] += 50
    result = jt.run(case.alone, plane(), z)
    assert result.contradicted[0, 2] and not result.contradicted[0, :2].any() and not result.contradicted[1:].any()
    assert np.isfinite(result.log_likelihood).all()
    assert result.set.contains(case.states)[0, -1]


def test_a_step_without_data_is_a_time_update(case):
    assert case.result.log_likelihood[0, 3] == 0
    assert_array_equal(case.result.mean[0, 3], case.result.transfer.after.centre[0, 3])


def test_a_missing_component_is_one_that_says_nothing(case):
    z = case.z.copy()
    z[..., 1] = np.nan
    blind = jt.run(case.alone, plane().replace(C=[[1, 0], [0, 0]]), np.where([True, False], z, 0))
    close(jt.run(case.alone, plane(), z), blind)  # the blind reading is uniform on ±0.5, of density 1


def test_the_future_does_not_change_the_past(case):
    z = case.z.copy()
    z[:, 8:] += 0.3
    late = jax.tree.map(lambda x: x.at[:, 8:].multiply(1.1), case.source)
    result = case.run(z, late)
    assert_array_equal(result.mean[:, :8], case.result.mean[:, :8])
    assert_array_equal(result.predictor.mean[:, :9], case.result.predictor.mean[:, :9])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter_and_nothing_recompiles(case, unit, caplog):
    with jax.log_compiles():
        result = case.run(case.z * unit, case.predictor(unit), plane(unit))
    assert "Compiling" not in caplog.text
    assert_allclose(result.mean / unit, case.result.mean, atol=1e-9)
    assert_allclose(result.upper / unit, case.result.upper, atol=1e-9)


def test_stepping_each_run_equals_scanning_the_batch(case):
    for run in range(3):
        state = case.filter.init(plane())
        for i in range(12):
            source, expected = jax.tree.map(
                lambda x, at=(run, i): np.asarray(x)[at[: x.ndim]], (case.source, case.result)
            )
            state, estimate = case.filter.step(plane(), state, case.z[run, i], source=source)
            close(estimate, expected)


@pytest.mark.parametrize("options", [SHAPES[0], SHAPES[1], pytest.param({"frame": "image"}, id="image"), *SHAPES[3:]])
def test_gradients_are_finite_and_right(options):
    """The first move takes no time, and both the prior and the process noise are singular. Cuts tie exactly."""
    z = np.array(jt.simulate(plane(), 12, key=0, runs=3).observations[0])
    z[3] = np.nan
    A = np.concatenate([np.eye(2)[None], np.tile(plane().A, (11, 1, 1))])

    def loss(noise, z):
        width = noise * np.r_[0, np.ones(11)][:, None] * np.array([0, 1])
        model = plane().replace(A=A, process=jt.Uniform(width), sensor=jt.Uniform(8 * noise))
        result = jt.run(jt.Bounded(**options), model, z, keep=("mean", "log_likelihood"))
        return (result.mean**2).sum() + result.log_likelihood.sum()

    both = jax.jit(jax.value_and_grad(loss, (0, 1)))
    slope, by_data = both(0.11, z)[1]
    assert np.isfinite(by_data).all()
    assert_allclose(slope, (both(0.11 + 1e-7, z)[0] - both(0.11 - 1e-7, z)[0]) / 2e-7, rtol=1e-4)


def bounds(rule, source, **options):
    """The interval that one transfer leaves of ±10, with a sensor of ±1."""
    box = jt.Bounded(shape="box", transfer=rule, **options)
    estimate = box.step(LEVEL, box.init(LEVEL), np.nan, source=source)[1]
    return [round(float(x[0]), 9) for x in (estimate.lower, estimate.upper)]


def test_the_strips_from_a_hand_made_predictor():
    rules = jt.WideStrip(), jt.NarrowStrip(), jt.NarrowStrip(gated=False), jt.Fusion(jt.Uniform(0.25, mean=1))

    def only(i, width):
        means = np.where(np.arange(4) == i, 2, np.nan)
        return bounds(rules, [*(jt.Uniform(width, mean=[m]) for m in means[:3]), means[3]])

    assert only(0, 0.25) == [0.75, 3.25]
    assert only(1, 0.25) == only(2, 0.25) == [1.25, 2.75]
    assert (only(1, 0.75), only(2, 0.75)) == ([-10, 10], [1.75, 2.25])
    assert only(2, 1.0) == only(2, 3.0) == [-10, 10]
    assert only(3, 0) == [0.75, 1.25]


def test_the_gate_knows_a_bounded_source_s_own_noise_and_bias():
    source, alone = LEVEL.replace(prior=jt.Uniform(0.1), sensor=jt.Uniform(0.7, mean=5)), jt.Bounded(shape="box")
    predictor = alone.step(source, alone.init(source), np.nan)[1].predictor
    assert bounds(jt.NarrowStrip(), predictor) == [-0.2, 0.2]


def test_a_source_with_its_own_view():
    assert bounds(jt.WideStrip(), jt.Source(jt.Uniform(1, mean=[4]), C=2)) == [1.5, 2.5]
    source = jt.Model(A=1, C=[[1], [2]], process=jt.Uniform(0), sensor=jt.Uniform(1), prior=jt.Uniform(10))
    now = jt.Bounded(shape="box", message="current")
    assert bounds(jt.Intersect(), now.step(source, now.init(source), [2, 4])[1].predictor) == [1.5, 2.5]


def test_a_point_that_data_miss_is_moved_onto_them():
    result = jt.run(jt.Bounded(shape="box"), LEVEL.replace(prior=jt.Uniform(0)), [5, 5])
    assert result.contradicted.tolist() == [True, False]
    assert_allclose(result.mean, 5)


def test_integers_lists_and_pandas_are_promoted():
    results = [jt.run(jt.Bounded(shape="box"), LEVEL, z) for z in ([1, 2], pd.Series([1, 2]), np.array([1.0, 2]))]
    assert_allclose([result.mean[:, 0] for result in results], [[1, 1.5]] * 3)
    assert_allclose(results[0].log_likelihood, -np.log([22, 4]))


def test_a_kalman_target_takes_the_predictor():
    predictor = jt.run(jt.Bounded(shape="box"), LEVEL, [1, 2]).predictor
    model = jt.Model(A=1, C=1, process=jt.Gaussian(1), sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    moments = jt.Gaussian(predictor.half_width[..., None] ** 2 / 3, mean=predictor.mean)
    first, second = (jt.run(jt.Kalman(transfer=jt.Informal()), model, [0, 0], source=s) for s in (predictor, moments))
    assert_allclose(first.mean, second.mean)


def test_overflow_is_reported():
    with pytest.warns(jt.BreakdownWarning, match="outgrew"):
        jt.run(jt.Bounded(shape="box"), LEVEL.replace(A=1e200), [np.nan, np.nan])


def test_losing_precision_is_reported():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        assert jt.run(jt.Bounded(shape="box"), LEVEL, [0.1], keep="mean").mean.dtype == jnp.float32


@pytest.mark.parametrize("options", [{"shape": "box", "via_parallelotope": True}, {"frame": "image"}, {}])
def test_small_sets_take_the_fast_path_with_their_containment_test(options):
    bounded, z = jt.Bounded(**options, transfer=jt.WideStrip()), np.zeros((2, 3, 2))
    prepared = arguments.for_series(bounded, plane(), z, jt.Uniform(1, mean=z), None, None)
    terms = (lambda estimate, _, x: estimate.set.contains(x).astype(x.dtype),)
    batch.execute(*filtering_job(*prepared, keep=None, terms=terms, truth=z))
    assert jt.last_backend().form == "kernel"


def attempt(rule=None, source=None, model=LEVEL, z=(1, 2)):
    return jt.run(jt.Bounded(shape="box", transfer=rule), model, z, source=source)


INTERVALS = jt.Uniform(1, mean=[0, 0])
CURVED = jt.NonlinearModel(
    transition=jnp.sin, observation=jnp.sin, process=LEVEL.process, sensor=LEVEL.sensor, prior=LEVEL.prior
)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jt.Bounded(shape="zonotop"), "Did you mean 'zonotope'"),
        (lambda: jt.Bounded(shape="box", order=3), "order is an option of shape='zonotope'"),
        (lambda: jt.Bounded(shape="zonotope", order=0), "order must be an integer"),
        (lambda: jt.Bounded(frame="lu"), "frame cannot be 'lu'"),
        (lambda: jt.Bounded(shape="box", via_parallelotope="yes"), "via_parallelotope cannot be"),
        (lambda: jt.NarrowStrip(gated="no"), "gated cannot be"),
        (lambda: jt.Bounded(transfer=jt.Robust()), "Bounded takes Uniform noise with Intersect"),
        (lambda: jt.Kalman(transfer=jt.Intersect()), "cannot be Intersect"),
        (lambda: attempt(model=LEVEL.replace(sensor=jt.Gaussian(1))), "cannot take a Gaussian sensor"),
        (lambda: attempt(model=CURVED), "needs a linear Model"),
        (lambda: attempt(z=[1, np.inf]), "observations must be finite"),
        (lambda: attempt(z=np.ones((3, 2))), "observations must have shape"),
        (lambda: attempt(jt.Intersect(), INTERVALS), "needs the source's set"),
        (lambda: attempt(jt.Intersect(), attempt().predictor, plane(), np.ones((2, 2))), "target's 2 states, got 1"),
        (lambda: attempt(jt.WideStrip(), jt.Gaussian(1, mean=[0, 0])), "must have bounds"),
        (lambda: attempt(jt.WideStrip(), INTERVALS, z=[1, 2, 3]), "source.mean must have shape"),
        (lambda: attempt(jt.NarrowStrip(), jt.Source(INTERVALS, C=2)), "its own C"),
        (lambda: attempt(jt.Fusion(jt.Gaussian(1)), [0, 0]), "must be Uniform"),
        (lambda: jt.metrics.containment(attempt(), [1, 2]), "field 'set'"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
