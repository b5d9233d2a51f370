import functools
import pickle
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from statsmodels.datasets import nile

import jaxtransfer as jt
from jaxtransfer.tuning.objectives import Case, Part

MODEL = jt.models.random_walk(q=0.01).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
ROBUST = jt.Kalman(transfer=jt.Robust())


@functools.cache
def data():
    return jt.simulate(MODEL, 100, key=0, runs=40, sources=[jt.Gaussian(0.01)])


def source(offset=0.0):
    return jt.Gaussian(0.01, mean=data().sources[0] + offset)


def tune(offset=0.0, filter=ROBUST, **options):
    options = {"source": source(offset), "truth": data().states} | options
    return jt.tune(filter, MODEL, data().observations, **options)


def errors(filter, offset=0.0):
    given = source(offset) if filter.transfer else None
    return jt.metrics.mnse(jt.run(filter, MODEL, data().observations, source=given).mean, data().states)


def test_scores_are_those_of_the_held_out_runs():
    tuned = tune()
    expected = [errors(filter)[28:].mean() for filter in (tuned.filter, ROBUST, jt.Kalman())]
    np.testing.assert_allclose(tuned.held_out, expected, rtol=1e-9)
    assert tuned.converged and not tuned.notes and tuned.losses.shape == tuned.path["transfer.beta"].shape == (40, 4)
    assert tuned.held_out.tuned < 0.95 * tuned.held_out.start
    surface = tuned.surface([[0.0], [30.0]], [0.0, 0.5])
    by_hand = errors(jt.Kalman(transfer=jt.Robust(alpha=30, beta=0.5)))[:28].mean() / errors(jt.Kalman())[:28].mean()
    assert surface[1, 1] == pytest.approx(float(by_hand), rel=1e-9)
    assert len(jt.plots.tuning(tuned, points=4).axes) == 3


@pytest.mark.filterwarnings("ignore:tuning did not converge")
def test_held_out_data_do_not_steer():
    spoiled = np.array(data().states)
    spoiled[28:] += 5
    assert tune(truth=spoiled, steps=3).values == tune(steps=3).values


def test_too_few_steps_are_reported():
    for options in ({}, {"optimiser": optax.sgd(1e-3)}):
        with pytest.warns(UserWarning, match="did not converge"):
            tuned = tune(steps=2, starts=[{"alpha": 1, "beta": 1e3}] * 4, **options)
        assert not tuned.converged and "more steps" in tuned.notes[0] and tuned.losses.shape == (2, 4)
    assert tune(batch=27).converged


def test_a_result_survives_pickle_with_its_surface():
    tuned = tune()
    back = pickle.loads(pickle.dumps(tuned))
    assert (back.values, back.held_out, back.converged) == (tuned.values, tuned.held_out, True)
    assert back.surface(3.0, 0.5) == tuned.surface(3.0, 0.5)
    assert len(jt.plots.tuning(back.without_data()).axes) == 1


@pytest.mark.parametrize(("q", "r", "unit"), [(1, 1, 1), (1, 1, 1e-9), (1e-12, 1e15, 1), (1e12, 1e-12, 1e3)])
def test_a_far_start_reaches_the_published_nile_variances(q, r, unit):
    flow = unit * nile.load().data.volume.to_numpy(float)
    model = jt.models.random_walk(q=q).model(sensor=jt.Gaussian(r), prior=jt.Diffuse())
    with warnings.catch_warnings(), jax.numpy_rank_promotion("raise"):
        warnings.filterwarnings("ignore", "the filter breaks down at the starting values")
        tuned = jt.tune(jt.Kalman(), model, flow, parameters=["process.cov", "sensor.cov"], holdout=0, starts=1)
    assert tuned.converged
    np.testing.assert_allclose(np.ravel(list(tuned.values.values())) / unit**2, [1469.1, 15099], rtol=2e-3)
    assert tuned.held_out.tuned == pytest.approx(-jt.run(jt.Kalman(), tuned.model, flow).log_likelihood.mean())


def test_the_gradient_matches_finite_differences():
    z = np.array(data().observations)
    z[:, 10:20] = np.nan
    values = {"transfer.alpha": np.array([3.0, 0.5]), "model.sensor.cov": np.array([[[0.7]], [[1.5]]])}
    part = Part(Case(ROBUST, MODEL, z, source()), "likelihood", list(values), 0.3, held=False)
    slopes = jax.grad(lambda v: part(v).sum())(values)
    for name, value in values.items():
        up, down = (part(values | {name: value + step}) for step in (1e-5, -1e-5))
        np.testing.assert_allclose(slopes[name].ravel(), (up - down) / 2e-5, rtol=1e-5)


def test_the_likelihood_switches_off_a_biased_source_without_truth():
    tuned = tune(1.0, truth=None)
    assert errors(tuned.filter, 1.0).mean() < 1.05 * errors(jt.Kalman()).mean() < 0.3 * errors(ROBUST, 1.0).mean()


def test_noise_levels_are_recovered_from_one_run():
    z = jt.simulate(MODEL, 6000, key=1).observations
    wrong = MODEL.replace(sensor=jt.Gaussian(5), process=jt.Gaussian(0.1))
    tuned = jt.tune(jt.Kalman(), wrong, z, parameters=["sensor.cov", "process.cov"], starts=1, steps=60)
    assert tuned.model.sensor.cov.item() == pytest.approx(1, rel=0.1)
    assert tuned.model.process.cov.item() == pytest.approx(0.01, rel=0.35)
    assert tuned.held_out.tuned == pytest.approx(-jt.run(jt.Kalman(), tuned.model, z).log_likelihood[4200:].mean())


def test_a_sparse_reference_for_one_component_with_a_singular_q():
    model = jt.models.constant_velocity(0.1, noise="discrete").model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    truth = jt.simulate(model, 300, key=2)
    reference = np.where((np.arange(300) % 10 == 0) & (np.arange(300) < 200), truth.states[:, 0], np.nan)
    options = {"truth": reference, "components": [0], "parameters": "process.cov", "steps": 5}
    tuned = jt.tune(jt.Kalman(), model, truth.observations, **options)
    assert np.linalg.matrix_rank(tuned.model.process.cov) == 1
    mean = jt.run(jt.Kalman(), tuned.model, truth.observations).mean
    assert tuned.held_out.tuned == pytest.approx(np.nanmean((mean[140:, 0] - reference[140:]) ** 2))


def test_the_worst_case_trades_against_the_mean():
    alternatives = {"good": source(), "biased": source(1.0)}
    mean, worst = (tune(source=alternatives, over=over) for over in ("mean", "worst"))
    assert worst.cases["biased"].tuned < 1.05 * worst.cases["biased"].isolated
    assert mean.cases["good"].tuned < worst.cases["good"].tuned


def test_a_function_of_ones_own_and_mini_batches():
    tuned = tune(1.0, objective=lambda result, truth: jnp.abs(result.mean - truth).mean(), batch=8, steps=10)
    mean = jt.run(tuned.filter, MODEL, data().observations, source=source(1.0)).mean
    assert tuned.held_out.tuned == pytest.approx(np.abs(mean - data().states)[28:].mean())
    assert tuned.held_out.tuned < tuned.held_out.start
    with pytest.raises(ValueError, match="cannot store the objective"):
        pickle.loads(pickle.dumps(tuned)).surface(1.0, 1.0)


@pytest.mark.filterwarnings("ignore:tuning did not converge")
def test_an_optimiser_with_a_line_search():
    tuned = tune(optimiser=optax.lbfgs(), steps=8, starts=[{"alpha": 10, "beta": 1}])
    assert tuned.losses[-1, 0] == pytest.approx(np.nanmin(tune().losses), rel=0.02)


@pytest.mark.filterwarnings("ignore:tuning did not converge")
def test_a_loss_that_overflows_keeps_the_last_good_values():
    with pytest.warns(UserWarning, match="last good values were kept"):
        tuned = tune(1.0, optimiser=optax.sgd(1e12), steps=5)
    assert np.isfinite([*tuned.held_out, *tuned.values.values()]).all()


def test_degrees_of_freedom_and_the_guard():
    heavy = MODEL.replace(sensor=jt.StudentT(1, dof=2))
    z = jt.simulate(heavy, 200, key=4, runs=20).observations
    start = heavy.replace(sensor=jt.StudentT(1, dof=30))
    assert jt.tune(jt.ScaleMixture(), start, z, parameters=["dof"], starts=1).model.sensor.dof < 5
    guarded = tune(filter=jt.Guarded(ROBUST), parameters=["fault_rate", "tolerance"], steps=8, starts=1)
    assert guarded.filter.tolerance > 0.01 and guarded.held_out.tuned < guarded.held_out.start


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": ["alpah"]}, "Did you mean 'alpha'"),
        ({"parameters": ["cov"]}, "could mean several"),
        ({"objective": "error", "truth": None}, "needs truth"),
        ({"truth": np.zeros((3, 1))}, "truth must have shape"),
        ({"holdout": 1}, "holdout"),
        ({"filter": jt.Kalman(transfer=jt.Static())}, "has no alpha"),
        ({"filter": jt.Particle(transfer=jt.Robust())}, "must be one of Consensus, Kalman"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        tune(**options)


def test_only_a_tuning_can_be_drawn_as_one():
    with pytest.raises(ValueError, match="tuned must be the result of tune, got Settings"):
        jt.plots.tuning(jt.Settings.of({}))


def test_settings_survive_their_file(tmp_path):
    tuned = tune()
    tuned.save(tmp_path / "tuned.json")
    filter, _ = jt.Settings.load(tmp_path / "tuned.json").apply(jt.Guarded(ROBUST), MODEL)
    assert vars(filter.filter.transfer) == vars(tuned.filter.transfer)
    with pytest.raises(ValueError, match="alpha must be"):
        jt.Settings.of({"transfer.alpha": -1}).apply(ROBUST, MODEL)


def test_version_1_settings_still_open(tmp_path):
    sample = Path(__file__).parent / "samples" / "settings-v1.json"
    filter, model = jt.Settings.load(sample).apply(ROBUST, MODEL, noise=0.01)
    assert (filter.transfer.alpha, filter.transfer.beta, model.sensor.cov.item()) == (300, 0.5, 1.25)
    (tmp_path / "newer.json").write_text(sample.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="format version 2"):
        jt.Settings.load(tmp_path / "newer.json")


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_on_the_papers_model_tuning_matches_a_grid_and_beats_the_default(noise):
    model = jt.models.constant_velocity(0.1, q=0.01, dim=2, noise="discrete").model(
        sensor=jt.Gaussian(1), prior=jt.Gaussian(1e-5)
    )
    precise = model.replace(sensor=jt.Gaussian(noise))
    runs = jt.simulate(model, 400, key=11, runs=256, sources=[precise])
    predictor = jt.run(jt.Kalman(), precise, runs.sources[0], keep="predictor").predictor
    tuned = jt.tune(ROBUST, model, runs.observations, source=predictor, truth=runs.states, holdout=0.75)
    alpha, ratio = np.meshgrid(np.geomspace(1e-2, 1e6, 17), np.geomspace(1e-5, 10, 25))
    assert np.nanmin(tuned.losses) < 1.02 * tuned.surface(alpha, alpha * ratio).min()
    assert tuned.held_out.tuned < 0.88 * tuned.held_out.start


def test_the_error_in_an_angle_of_the_state_is_taken_the_short_way_round():
    laws = {"process": jt.Gaussian(0.01), "sensor": jt.Gaussian(0.1), "prior": jt.Gaussian(0.1, mean=[3.0])}
    model = jt.NonlinearModel(transition=lambda x: x + 0.3, observation=lambda x: x, state_angles=(0,), **laws)
    data = jt.simulate(model, 40, key=0, runs=4)
    headings = np.angle(np.exp(1j * np.asarray(data.states)))
    headings[:, ::3] = np.nan
    tuned = jt.tune(jt.Kalman(), model, data.observations, truth=headings, parameters="sensor.cov", holdout=0)
    error = np.where(np.isnan(headings), np.nan, jt.run(jt.Kalman(), model, data.observations).mean - data.states)
    assert tuned.held_out.start == pytest.approx(np.nanmean(error**2))
    assert tuned.converged and tuned.held_out.tuned <= tuned.held_out.start
