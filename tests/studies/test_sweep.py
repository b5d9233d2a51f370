import numpy as np
import pandas as pd
import pytest
import xarray

import jaxtransfer as jt
from jaxtransfer.studies import planner
from jaxtransfer.studies.study import Study
from tests.studies.small import study

MODEL = jt.models.random_walk(q=0.1).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(2))


def by_hand(noise, filter, target=MODEL, believed=None):
    sensor = MODEL.replace(sensor=jt.Gaussian(noise))
    data = jt.simulate(MODEL, 30, key=3, runs=70, sources=[sensor])
    source = jt.run(jt.Kalman(), believed or sensor, data.sources[0]).predictor
    return data, jt.run(filter, target, data.observations, source=source)


def test_every_metric_equals_the_library_called_by_hand():
    names = ["mnse", "tnse", "rmse", "mne", "nees", "nis", "log_likelihood"]
    results = jt.sweep(study(metrics=names)).sel(filter="robust", noise=0.01)
    data, result = by_hand(0.01, jt.Kalman(transfer=jt.Robust(alpha=0.5)))
    expected = {name: getattr(jt.metrics, name)(result.mean, data.states) for name in names[:4]}
    expected["nees"] = jt.metrics.nees(result.mean, result.cov, data.states)
    expected["nis"] = jt.metrics.nis(result.predictor, data.observations)
    expected["log_likelihood"] = result.log_likelihood.mean(-1)
    for name in names:
        np.testing.assert_allclose(results[name], expected[name], rtol=1e-9)


def test_truth_source_and_target_may_differ():
    source = {"sensor": 0.5, "truth": {"sensor": "$noise"}}
    results = jt.sweep(study(source=source, target={"sensor": 3.0}))
    target, believed = (MODEL.replace(sensor=jt.Gaussian(r)) for r in (3, 0.5))
    data, result = by_hand(100, jt.Kalman(transfer=jt.Static()), target, believed)
    expected = jt.metrics.mnse(result.mean, data.states)
    np.testing.assert_allclose(results.mnse.sel(filter="static", noise=100), expected, rtol=1e-9)


def test_own_matrices_inputs_and_a_source_of_another_component():
    model = {"A": [[1, 0.1], [0, 1]], "B": [[0], [1]], "C": [[1, 0]], "process": 0.01, "sensor": 1, "prior": 1}
    inputs, filters = np.sin(np.arange(30)), {"fused": {"transfer": "Fusion"}}
    metrics = [{"name": "speed", "type": "mne", "components": [1]}]
    source = {"C": [[0, 1]], "sensor": "$noise"}
    results = jt.sweep(study(model=model, inputs=inputs, source=source, filters=filters, metrics=metrics))
    built = jt.Model(**model | {name: jt.Gaussian(model[name]) for name in ("process", "sensor", "prior")})
    data = jt.simulate(
        built, 30, key=3, runs=70, inputs=inputs, sources=built.replace(C=[0, 1], sensor=jt.Gaussian(0.01))
    )
    fused, speed = jt.Kalman(transfer=jt.Fusion(jt.Gaussian(0.01))), jt.Source(data.sources[0], C=[0, 1])
    mean = jt.run(fused, built, data.observations, source=speed, inputs=inputs).mean
    np.testing.assert_allclose(results.speed[0, 0], jt.metrics.mne(mean, data.states, components=[1]), rtol=1e-9)


def test_a_run_depends_on_the_seed_and_its_index_alone(monkeypatch):
    whole = jt.sweep(study())
    assert not np.allclose(jt.sweep(study(), seed=4).mnse, whole.mnse)
    xarray.testing.assert_allclose(jt.sweep(study(), runs=9), whole.isel(run=slice(9)), rtol=1e-10)
    monkeypatch.setenv("JAXTRANSFER_THREADS", "1")
    xarray.testing.assert_allclose(jt.sweep(study(), chunk=9), whole, rtol=1e-10)


def test_particles_do_not_depend_on_the_chunks():
    cloud = study(
        runs=4, metrics=["mnse"], filters={"cloud": {"type": "Particle", "particles": 50}}, source=[], axes={}
    )
    xarray.testing.assert_allclose(jt.sweep(cloud, chunk=2), jt.sweep(cloud), rtol=1e-9)


def test_what_an_axis_does_not_touch_is_computed_once():
    filters = {"alone": {}, "robust": {"transfer": {"type": "Robust", "alpha": "$alpha"}}}
    plan = planner.plan(Study(study(axes={"noise": [1, 2, 3], "alpha": [0, 1]}, filters=filters)))
    assert len(plan.trials) == 1 + 6
    assert len({feed for trial in plan.trials for feed in trial.feeds}) == 3


def test_files_hold_what_they_promise(tmp_path):
    results = jt.sweep(study(), out=tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"results.nc", "summary.csv", "figure.png", "figure.pdf"}
    xarray.testing.assert_identical(jt.studies.load(tmp_path), results)
    table = pd.read_csv(tmp_path / "summary.csv")
    assert list(table) == ["filter", "noise", "metric", "mean", "median", "q25", "q75", "stderr"]
    assert len(table) == 3 * 2 * 2
    row = table.set_index(["filter", "noise", "metric"]).loc["static", 100, "mnse"]
    values = results.mnse.sel(filter="static", noise=100).values
    np.testing.assert_allclose(row, [values.mean(), *np.quantile(values, [0.5, 0.25, 0.75]), pd.Series(values).sem()])

    paired = (
        jt.studies.summary(results, paired=True).set_index(["filter", "noise", "metric"]).loc["static", 100, "mnse"]
    )
    change = pd.Series(values - results.mnse.sel(filter="alone", noise=100).values)
    assert (paired.baseline, paired.change) == ("alone", pytest.approx(change.mean()))
    assert paired.change_stderr == pytest.approx(change.sem())


def test_diverged_runs_are_counted_and_rank_worst(tmp_path):
    filters = {"sound": {}, "unstable": {"model": {"A": 1e200, "C": 1, "process": 1}}}
    with pytest.warns(UserWarning, match="unstable: 70 of 70"):
        results = jt.sweep(study(filters=filters, axes={}, source=[]), out=tmp_path)
    table = jt.studies.summary(results).set_index(["filter", "metric"])
    assert table["mean"].loc[:, "diverged"].to_dict() == {"sound": 0, "unstable": 1}
    assert table["median"].loc["unstable", "mnse"] == np.inf


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"type": "offset", "size": 2}, [1, 4, 5, 4]),
        ({"type": "drift", "size": 2}, [1, 3, 5, 4]),
        ({"type": "frozen"}, [1, 2, 2, 4]),
        ({"type": "dropout"}, [1, np.nan, np.nan, 4]),
        ({"type": "understated", "size": 9}, [1, 3, 4, 4]),
    ],
)
def test_faults(fault, expected):
    from jaxtransfer.studies import faults

    readings = np.arange(1.0, 5).reshape(1, 4, 1)
    failed = faults.apply(
        faults.read(fault | {"start": 1, "duration": 2}, 4), readings, 0.5 + 0 * readings, 0 * readings
    )
    np.testing.assert_allclose(failed.ravel(), expected)


def test_tuning_keeps_an_infinite_axis_and_one_with_the_name_of_a_score(tmp_path):
    source = {
        "sensor": 0.1,
        "difference": {"deviation": 0.1, "memory": "$memory", "modelled": False},
        "fault": {"type": "offset", "start": "$start"},
    }
    tables = study(runs=8, axes={"memory": [5, np.inf], "start": [3]}, source=source)
    with pytest.warns(UserWarning, match="did not converge"):
        outcome = jt.studies.tune(tables, steps=2, starts=1)
    assert outcome.scores["start (axis)"].tolist() == [3, 3]
    outcome.settings.save(tmp_path / "settings.json")
    loaded = jt.Settings.load(tmp_path / "settings.json")
    assert loaded.values(memory=np.inf, start=3)["transfer.beta"] == outcome.scores["transfer.beta"][1]


def test_the_summary_follows_the_labels_of_a_dataset_that_was_worked_on():
    results = jt.sweep(study())
    results["gain"] = results.mnse.sel(filter="alone") / results.mnse  # whose first axis is not the filter
    for chosen in (results, results.transpose(), results.sel(filter="robust")):
        table = jt.studies.summary(chosen, paired=True).set_index(["metric", "filter", "noise"])
        expected = results.gain.sel(filter="robust").mean("run")
        np.testing.assert_allclose(table["mean"]["gain"]["robust"], expected)
    with pytest.raises(ValueError, match="results must be the dataset of sweep"):
        jt.studies.summary(results.mnse)
