"""Random dense filtering problems, and the filters that every general test runs on."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest

import jaxtransfer as jt

# Tests share these sizes wherever they can, because each new shape is compiled afresh.
STATES, OBSERVED, STEPS, RUNS = 3, 2, 12, 4

FILTERS = {
    "Kalman": jt.Kalman(transfer=jt.Robust(alpha=0.5, beta=0.3)),
    "square-root": jt.Kalman(transfer=jt.Robust(alpha=0.5, beta=0.3), square_root=True),
    "StudentVB": jt.StudentVB(transfer=jt.Robust(alpha=0.5, beta=0.3)),
    "ScaleMixture": jt.ScaleMixture(transfer=jt.Robust(alpha=0.5, beta=0.3)),
    "Particle": jt.Particle(transfer=jt.Robust(alpha=0.5, beta=0.3)),
    "Guarded": jt.Guarded(jt.Kalman(transfer=jt.Robust(alpha=0.5, beta=0.3))),
}


def each_filter(*, quick=tuple(FILTERS), without=()):
    """Parametrise a test by `name`. The filters that are not `quick` are left to the slow suite."""
    names = [name for name in FILTERS if name not in without]
    return pytest.mark.parametrize("name", [n if n in quick else slow(n) for n in names])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def with_rule(filter, rule):
    if isinstance(filter, jt.Guarded):
        return filter.filter.replace(transfer=None) if rule is None else jt.Guarded(with_rule(filter.filter, rule))
    return filter.replace(transfer=rule)


def covariance(rng, size, lead=(), rank=None):
    factor = rng.normal(size=(*lead, size, rank or 2 * size + 1))
    return factor @ factor.mT / factor.shape[-1]


@dataclass(frozen=True)
class Case:
    """A model and its data as plain arrays. The source's predictor is N(zs, Rs)."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    m0: np.ndarray
    P0: np.ndarray
    z: np.ndarray
    zs: np.ndarray
    Rs: np.ndarray
    B: np.ndarray | None = None
    u: np.ndarray | None = None

    def but(self, **changes):
        return replace(self, **changes)

    def model(self, dofs=None):
        """Gaussian noise, or Student-t with these degrees of freedom for process and sensor."""
        process, sensor = jt.Gaussian(self.Q), jt.Gaussian(self.R)
        if dofs is not None:
            process, sensor = jt.StudentT(self.Q, dof=dofs[0]), jt.StudentT(self.R, dof=dofs[1])
        prior = jt.Gaussian(self.P0, mean=self.m0)
        return jt.Model(A=self.A, B=self.B, C=self.C, process=process, sensor=sensor, prior=prior)

    def model_for(self, name):
        return self.model((4.0, 3.0) if name in ("StudentVB", "ScaleMixture") else None)

    @property
    def source(self):
        return jt.Gaussian(self.Rs, mean=self.zs)

    def run(self, name, **options):
        return jt.run(FILTERS[name], self.model_for(name), self.z, source=self.source, inputs=self.u, key=0, **options)

    def with_gaps(self):
        """Whole and partial gaps in the target and the source, apart and together."""
        z, zs = self.z.copy(), self.zs.copy()
        z[..., [2, 7], :] = z[..., [0, 4], 0] = z[..., 5, -1] = np.nan
        zs[..., [3, 7], :] = zs[..., [4, 9], -1] = zs[..., 5, -1] = np.nan
        return self.but(z=z, zs=zs)

    def with_singular_process(self):
        rng = np.random.default_rng(1)
        return self.but(Q=covariance(rng, len(self.m0), rank=len(self.m0) - 1))

    def in_units(self, factor):
        vectors = {name: factor * getattr(self, name) for name in ("m0", "z", "zs")}
        return self.but(**vectors, **{name: factor**2 * getattr(self, name) for name in ("Q", "R", "P0", "Rs")})

    def in_basis(self, T):
        """The same problem for the state T x."""
        back = np.linalg.inv(T)
        return self.but(A=T @ self.A @ back, C=self.C @ back, Q=T @ self.Q @ T.T, m0=T @ self.m0, P0=T @ self.P0 @ T.T)


def random_case(seed=0, states=STATES, observed=OBSERVED, *, steps=STEPS, runs=None, varying=False):
    """Data simulated from a dense model. With `varying`, it has inputs and every matrix changes at every step."""
    rng = np.random.default_rng(seed)
    lead, batch = (steps,) if varying else (), () if runs is None else (runs,)
    A = 0.9 * np.linalg.qr(rng.normal(size=(*lead, states, states)))[0]
    A = A + 0.1 * rng.normal(size=A.shape) / states
    C = rng.normal(size=(*lead, observed, states)) / np.sqrt(states)
    Q, R = 0.3 * covariance(rng, states, lead), covariance(rng, observed, lead)
    Rs, P0, m0 = 0.5 * covariance(rng, observed, (steps,)), covariance(rng, states), rng.normal(size=states)
    B, u = (rng.normal(size=(steps, states, 2)), rng.normal(size=(steps, 2))) if varying else (None, None)

    def noise(cov):
        return (np.linalg.cholesky(cov) @ rng.normal(size=(*batch, cov.shape[-1], 1)))[..., 0]

    x, z, zs = m0 + noise(P0), [], []
    for i in range(steps):
        x = x @ at(A, i).T + noise(at(Q, i)) + (B[i] @ u[i] if varying else 0)
        z.append(x @ at(C, i).T + noise(at(R, i)))
        zs.append(x @ at(C, i).T + noise(Rs[i]))
    return Case(A, C, Q, R, m0, P0, np.stack(z, -2), np.stack(zs, -2), Rs, B, u)


def at(matrix, step):
    return matrix[step] if matrix.ndim == 3 else matrix


def fields(result):
    """The arrays of a result by name, with the predictor's mean and covariance spelt out."""
    found = {name: getattr(result, name) for name in result.fields}
    if (predictor := found.pop("predictor", None)) is not None:
        found |= {"predictor_mean": predictor.mean, "predictor_cov": predictor.cov}
    return jax.tree.map(np.asarray, found)


def assert_close(actual, expected, tolerance=1e-9, what=""):
    """Equal shapes, no NaN, and errors within `tolerance` of the largest expected entry."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape, what
    error, size = np.abs(actual - expected).max(), np.abs(expected).max()
    assert error <= tolerance * size, f"{what} is off by {error:.3g}, on values up to {size:.3g}"


def assert_matches(result, expected, tolerance=1e-9):
    """`result` has each field of `expected`, which is a result or a dictionary."""
    actual = result if isinstance(result, dict) else fields(result)
    for name, value in (expected if isinstance(expected, dict) else fields(expected)).items():
        assert_close(actual[name], value, tolerance, name)
