"""The ready-made motions against the differential equations that they discretise."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxtransfer as jt
from tests.oracles.cases import assert_close

MOTIONS = [jt.models.random_walk, jt.models.constant_velocity, jt.models.constant_acceleration]


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("q", [[2.0], [0.5, 3, 0]])
def test_continuous_noise_by_van_loans_method(order, q):
    dim, steps = len(q), [0.3, 0.0, 2.0]
    drift, density = np.eye(order * dim, k=dim), np.diag([0.0] * (order - 1) * dim + q)
    motion = MOTIONS[order - 1](steps, q=q, dim=dim)
    for dt, A, Q in zip(steps, motion.A, motion.Q, strict=True):
        blocks = expm(dt * np.block([[-drift, density], [0 * drift, drift.T]]))
        assert_close(A, expm(dt * drift), 1e-12)
        assert_close(Q, A @ blocks[: len(A), len(A) :], 1e-12)
    np.testing.assert_array_equal(motion.C @ np.arange(order * dim), np.arange(dim))


@pytest.mark.parametrize("order", [2, 3])
def test_discrete_noise_is_held_over_the_step(order):
    push = expm(0.3 * np.eye(order + 1, k=1))[:-1, -1]
    motion = MOTIONS[order - 1](0.3, q=2, dim=2, noise="discrete")
    assert_close(motion.Q, np.kron(2 * np.outer(push, push), np.eye(2)), 1e-12)


@pytest.mark.parametrize("rate", [0, 1e-300, 1e-9, 0.0099, 0.0101, -0.7, 4])
def test_coordinated_turn_and_its_slope_in_the_rate(rate):
    state, turn = np.array([1.0, 2, 3, -4, rate]), jt.models.coordinated_turn(2.0)

    def exact(rate):
        drift = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -rate], [0, 0, rate, 0]])
        return np.append(expm(2 * drift) @ state[:4], rate)

    assert_close(turn(state), exact(rate), 1e-13)
    assert_close(jax.jit(jax.jacrev(turn))(state)[:, 4], exact(rate + 1e-20j).imag / 1e-20, 1e-11)


def test_range_and_bearing_are_taken_from_the_sensors_position():
    assert_close(jt.models.range_bearing([1, 1])(np.array([-2.0, -3, 9])), [5, np.arctan2(-4, -3)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jt.models.random_walk([1, -0.5]), "dt must be non-negative, got -0.5"),
        (lambda: jt.models.random_walk([np.nan, 1]), "dt must be finite"),
        (lambda: jt.models.random_walk(q=[1, 2]), r"q must have shape \(\) or \(1,\)"),
        (lambda: jt.models.constant_velocity(1, dim=0), "dim must be an integer"),
        (lambda: jt.models.constant_velocity(1, noise="discreet"), "Did you mean 'discrete'"),
        (lambda: jt.models.coordinated_turn()(np.zeros(5)), "inputs must give the length"),
        (lambda: jt.models.coordinated_turn(1)(np.zeros(4)), "needs the state"),
        (lambda: jt.models.range_bearing([1, 2, 3]), "position must have shape"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
