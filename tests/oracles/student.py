"""Algorithm 1 of Papež and Quinn, "Bayesian transfer learning between Student-t filters", literally."""

import numpy as np

from tests.oracles.cases import at
from tests.oracles.kalman import misfit, observed_part, update


def _scale(alpha, beta, size, total):
    return (beta + total) / (alpha + size) if np.isfinite(alpha) and size else 1.0


def algorithm_one(case, omega, nu, source=None, *, iterations=16):
    """`source` is a `Sent`. For "fusion" its alpha and beta are the source's degrees of freedom."""
    m, P = case.m0, case.P0
    b, Pb, L = m, P, np.zeros_like(P)
    rows = []
    for i in range(len(case.z)):
        A, C, Q, R = (at(matrix, i) for matrix in (case.A, case.C, case.Q, case.R))
        push = 0 if case.B is None else at(case.B, i) @ case.u[i]
        z, Cz, Rz = observed_part(case.z[i], C, R)
        mp, (x, X), kappa = A @ m + push, (m, P), 1.0
        if source is not None:
            zs, Cs, noise, Rs = observed_part(source.mean[i], C, R, at(source.cov, i))
            noise, Rs = (Rs, 0.0) if source.rule == "fusion" else (noise, Rs)
        for _ in range(iterations):
            G, w = np.eye(len(m)) - A @ L, x - A @ b - push
            moved = np.outer(w, w) + G @ X @ G.T + A @ Pb @ A.T
            xi = _scale(omega, omega, len(m), np.trace(moved @ np.linalg.inv(Q)))
            Pp = A @ P @ A.T + xi * Q
            L = P @ A.T @ np.linalg.inv(Pp)
            b, Pb = m + L @ (x - mp), P - L @ Pp @ L.T
            lam = _scale(nu, nu, len(z), misfit(x, X, z, Cz, Rz))
            informed = mp, Pp
            if source is not None:
                kappa = _scale(source.alpha, source.beta, len(zs), misfit(x, X, zs, Cs, noise, Rs))
                informed = update(mp, Pp, zs, Cs, kappa * noise)
            x, X = update(*informed, z, Cz, lam * Rz)
        rows.append((x, X, C @ mp, C @ (A @ P @ A.T + Q) @ C.T + R, xi, lam, kappa))
        m, P = x, X
    names = ("mean", "cov", "predictor_mean", "predictor_cov", "process_scale", "sensor_scale", "scale")
    fields = {name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}
    return {name: value for name, value in fields.items() if source is not None or name != "scale"}
