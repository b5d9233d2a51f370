"""The Kalman filter and its transfer rules, written literally in NumPy, in the state space."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from tests.oracles.cases import at


class Sent(NamedTuple):
    """A source's series and the rule that takes it in. For "fusion", `cov` is its sensor's noise."""

    rule: str
    mean: np.ndarray
    cov: np.ndarray
    C: np.ndarray | None = None
    alpha: float = 0.0
    beta: float = 0.0


def observed_part(z, C, *covariances):
    seen = ~np.isnan(z)
    return z[seen], C[seen], *(cov[np.ix_(seen, seen)] for cov in covariances)


def update(m, P, z, C, R):
    gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    keep = np.eye(len(m)) - gain @ C
    return m + gain @ (z - C @ m), keep @ P @ keep.T + gain @ R @ gain.T


def misfit(x, X, z, C, R, extra=0.0):
    """tr{[(z - C x)(z - C x)' + C X C' + extra] R^-1}"""
    return np.trace((np.outer(z - C @ x, z - C @ x) + C @ X @ C.T + extra) @ np.linalg.inv(R))


def robust_scale(m, P, zs, C, R, Rs, alpha, beta, iterations):
    x, X = m, P
    for _ in range(iterations):
        scale = (beta + misfit(x, X, zs, C, R, Rs)) / (alpha + len(zs))
        x, X = update(m, P, zs, C, scale * R)
    return scale


def kalman(case, sources=(), *, iterations=5, current=False):
    """Every field of the result for one run. `scale` has a column per source."""
    m, P, rows = case.m0, case.P0, []
    for i, z in enumerate(case.z):
        A, C, R = at(case.A, i), at(case.C, i), at(case.R, i)
        m = A @ m + (0 if case.B is None else at(case.B, i) @ case.u[i])
        P = A @ P @ A.T + at(case.Q, i)
        predicted, scales = (m, P), []
        for source in sources:
            Rs = at(source.cov, i)
            seen, reference = (C, R) if source.C is None else (at(source.C, i), Rs)
            zs, Cs, reference, Rs = observed_part(source.mean[i], seen, reference, Rs)
            scale = 1.0
            if source.rule == "robust" and len(zs):
                scale = robust_scale(*predicted, zs, Cs, reference, Rs, source.alpha, source.beta, iterations)
            m, P = update(m, P, zs, Cs, scale * reference if source.rule in ("static", "robust") else Rs)
            scales.append(scale)
        z, Cz, Rz = observed_part(z, C, R)
        density = stats.multivariate_normal(Cz @ m, Cz @ P @ Cz.T + Rz).logpdf(z) if len(z) else 0.0
        m, P = update(m, P, z, Cz, Rz)
        x, X = (m, P) if current else predicted
        rows.append((m, P, C @ x, C @ X @ C.T + R, density, scales))
    names = ("mean", "cov", "predictor_mean", "predictor_cov", "log_likelihood", "scale")
    fields = {name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}
    scales = fields.pop("scale")
    return fields | ({"scale": scales if len(sources) > 1 else scales[:, 0]} if sources else {})


def intersection(m, P, zs, C, Rs, weight):
    """Covariance intersection in information form."""
    own, other = weight * np.linalg.inv(P), (1 - weight) * C.T @ np.linalg.inv(Rs)
    fused = np.linalg.inv(own + other @ C)
    return fused @ (own @ m + other @ zs), fused


def best_intersection_weight(m, P, zs, C, Rs):
    def volume(weight):
        return np.linalg.slogdet(intersection(m, P, zs, C, Rs, weight)[1])[1]

    return optimize.minimize_scalar(volume, bounds=(1e-6, 1), method="bounded", options={"xatol": 1e-9}).x
