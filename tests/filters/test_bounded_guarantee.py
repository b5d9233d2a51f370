"""While the noise keeps its bounds, the set holds the true state.

Every run of a batch is a different random system. The truth is simulated here, in the precision
under test, and half of all noise lies exactly on a bound, so that rounding alone could lose it.
"""

import numpy as np
import pytest

import jaxtransfer as jt

VARIANTS = {
    "box": {"shape": "box"},
    "box-via": {"shape": "box", "via_parallelotope": True},
    "image": {"shape": "parallelotope", "frame": "image"},
    "qr": {"shape": "parallelotope"},
    "zonotope": {"shape": "zonotope", "order": 3},
}


class World:
    def __init__(self, size, dtype, runs=60, steps=25, seed=0):
        self.rng = rng = np.random.default_rng([seed, size])
        self.dtype, self.lead = dtype, (runs, steps)
        seen, unit = min(size, 2), 10.0 ** rng.uniform(-6, 6, (runs, 1, 1))

        def sparse(*shape):
            return rng.normal(size=(runs, 1, *shape)) * (rng.random((runs, 1, *shape)) < 0.7)

        def law(count, low, high):
            width = unit * 10.0 ** rng.uniform(low, high, (runs, 1, count)) * (rng.random((runs, 1, count)) < 0.9)
            return jt.Uniform(width.astype(dtype), mean=(unit * sparse(count)).astype(dtype))

        A = sparse(size, size)
        A[::4, :, -1] = A[::4, :, 0] * (size > 1)  # singular
        A /= np.maximum(np.abs(A).sum(-1).max(-1), 1)[..., None, None] * 0.9
        A[1::10] = np.eye(size)
        start = law(size, -1, 2)
        self.model = jt.Model(
            A=A.astype(dtype),
            B=sparse(size, 2).astype(dtype),
            C=sparse(seen, size).astype(dtype),
            process=law(size, -3, -1),
            sensor=law(seen, -2, 1),
            prior=jt.Uniform(start.half_width[:, 0], mean=start.mean[:, 0]),
        )
        self.precise = self.model.replace(sensor=law(seen, -8, -1))
        self.inputs = (unit * rng.normal(size=(*self.lead, 2))).astype(dtype)
        x, noise, states = self.draw(start)[:, 0], self.draw(self.model.process), []
        for i in range(steps):
            x = apply(self.model.A[:, 0], x) + apply(self.model.B[:, 0], self.inputs[:, i]) + noise[:, i]
            states.append(x)
        self.states = np.stack(states, 1)

    def draw(self, law):
        unit = np.clip(self.rng.uniform(-2, 2, (*self.lead, law.mean.shape[-1])), -1, 1)
        return law.mean + law.half_width * unit.astype(self.dtype)

    def observe(self, model):
        z = apply(model.C, self.states) + self.draw(model.sensor)
        return np.where(self.rng.random(z.shape) < 0.15, np.nan, z)


def apply(matrix, vector):
    return (matrix * vector[..., None, :]).sum(-1)


def check(result, states):
    assert result.set.centre.dtype == states.dtype
    assert not result.contradicted.any()
    assert result.set.contains(states).all()
    assert (result.lower <= states).all() and (states <= result.upper).all()


def check_random_systems(variant, size, dtype, **extent):
    world, options = World(size, dtype, **extent), VARIANTS[variant]
    shared = {"inputs": world.inputs, "keep": ("set", "lower", "upper", "contradicted", "predictor")}
    z = world.observe(world.precise)
    source = jt.run(jt.Bounded(**options), world.precise, z, **shared)
    check(source, world.states)
    assert not (np.abs(z - source.predictor.mean) > source.predictor.half_width).any()
    # Each rule has a fifth of the runs to itself, and the last fifth has all four.
    turn = np.arange(len(z))[:, None, None] % 5
    sent = [
        source.predictor.replace(mean=np.where((turn == i) | (turn == 4), source.predictor.mean, np.nan))
        for i in range(3)
    ]
    rules = jt.WideStrip(), jt.NarrowStrip(), jt.Intersect(), jt.Fusion(world.precise.sensor)
    target = jt.Bounded(**options, transfer=rules)
    sources = [*sent, np.where(turn >= 3, z, np.nan)]
    check(jt.run(target, world.model, world.observe(world.model), source=sources, **shared), world.states)


def test_random_systems_of_three_states_in_float32():
    check_random_systems("zonotope", 3, "float32")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", range(1, 7))
@pytest.mark.parametrize("variant", VARIANTS)
def test_random_systems(variant, size, dtype):
    check_random_systems(variant, size, dtype, runs=300, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_5000_steps_of_the_papers_system(variant, dtype):
    """The position nears 1, so in float32 the source's noise is below one unit in the last place."""
    rng, shape = np.random.default_rng(0), (12, 5000)
    model = jt.Model(
        A=[[1, 1], [0, 1]], C=[1, 0], process=jt.Uniform(1e-5), sensor=jt.Uniform(1e-3), prior=jt.Uniform(1e-4)
    )
    x, states = np.zeros((12, 2), dtype), np.empty((*shape, 2), dtype)
    for i, noise in enumerate(rng.uniform(-1e-5, 1e-5, (5000, 12, 2)).astype(dtype)):
        states[:, i] = x = apply(model.A.astype(dtype), x) + noise
    own, other = (states[..., :1] + rng.uniform(-r, r, (*shape, 1)).astype(dtype) for r in (1e-3, 1e-8))
    alone = jt.Bounded(**VARIANTS[variant])
    source = jt.run(alone, model.replace(sensor=jt.Uniform(1e-8)), other)
    check(source, states)
    check(jt.run(alone, model, own), states)
    for rule in (jt.WideStrip(), jt.NarrowStrip(), jt.Intersect()):
        check(jt.run(alone.replace(transfer=rule), model, own, source=source.predictor), states)
