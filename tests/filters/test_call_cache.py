"""A repeated call skips checks, and must still notice whatever has changed."""

import pickle

import jax
import numpy as np
import pytest

import jaxtransfer as jt
from tests.oracles.cases import assert_close

Z = np.random.default_rng(0).normal(size=(3, 6, 1))


def model():
    return jt.Model(
        A=[[0.9]], B=[[1.0]], C=[[1.0]], process=jt.Gaussian(1), sensor=jt.Gaussian(2), prior=jt.Gaussian(1)
    )


def stepped(filter, model, z, **series):
    state, means = filter.init(model), []
    for t, reading in enumerate(z):
        state, estimate = filter.step(model, state, reading, **jax.tree.map(lambda x, t=t: x[t], series))
        means.append(estimate.mean)
    return np.array(means)


def ran(filter, model, z, **series):
    return jt.run(filter, model, z, keep="mean", **series).mean


@pytest.mark.parametrize("call", [stepped, ran])
def test_new_data_settings_and_a_changed_matrix_all_count(call):
    shared, rng = model(), np.random.default_rng(1)
    for i in range(9):
        z, u, sent = rng.normal(size=(3, 6, 1))
        z[i % 6], sent[2] = (np.nan, z[0, 0])[i % 2], (sent[2, 0], np.nan)[i == 7]
        shared.A[0, 0] = 0.9 if i < 5 else 0.5
        filter = jt.Kalman(transfer=jt.Robust(alpha=1.0 + (i == 4), beta=1.0))
        series = {"inputs": u, "source": jt.Gaussian(rng.uniform(1, 2, (6, 1, 1)), mean=sent)}
        expected = ran(filter, model().replace(A=shared.A), z, **series)
        for _ in range(3):
            assert_close(call(filter, shared, z, **series), expected, 1e-13)


@pytest.mark.parametrize("call", [stepped, ran])
def test_bad_data_is_refused_after_good(call):
    shared, filter = model(), jt.Kalman()
    for _ in range(3):
        call(filter, shared, Z[0], inputs=Z[1])
    with pytest.raises(ValueError, match="must be finite"):
        call(filter, shared, Z[0] * np.inf, inputs=Z[1])
    with pytest.raises(ValueError, match="must be finite"):
        call(filter, shared, Z[0], inputs=Z[1] * np.nan)
    with pytest.warns(jt.BreakdownWarning):
        call(filter, shared, Z[0], inputs=np.full((6, 1), 1e308))


def test_a_live_result_is_an_ordinary_one():
    shared, filter = model(), jt.Kalman()
    estimate = filter.step(shared, filter.init(shared), 1.0, inputs=0.0)[1]
    assert set(estimate.fields) <= set(dir(estimate))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(estimate))
    copy = pickle.loads(pickle.dumps(estimate))
    assert copy.fields == estimate.fields
    np.testing.assert_array_equal(copy.predictor.cov, estimate.predictor.cov)
    with pytest.raises(AttributeError, match="has no 'scale'; it holds breakdowns, cov"):
        _ = estimate.scale


def test_fields_read_later_keep_their_precision_and_stay_concrete():
    shared, filter = model(), jt.Kalman()
    results = [jt.run(filter, shared, Z, inputs=Z) for _ in range(3)]
    live = filter.step(shared, filter.init(shared), Z[0, 0], inputs=Z[0, 0])[1]
    jax.jit(lambda: results[-1].cov)()
    with jax.enable_x64(False):
        late = [np.asarray(x) for x in (results[-1].mean, results[-1].cov, live.mean)]
    for found, expected in zip(late, (results[0].mean, results[0].cov, results[0].mean[0, 0]), strict=True):
        assert_close(found, expected, 1e-14)
