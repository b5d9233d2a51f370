"""Huber regression: of a sensor on the reference, and of the reference on the sensors."""

import numpy as np
import pandas as pd

from .timeline import Timeline
from .validation import LEAST_REFERENCES

# Residuals count linearly beyond two standard deviations, which is this many median residuals.
_KNEE = 2.965


def huber(columns: np.ndarray, values: np.ndarray, ridge: np.ndarray | float = 0.0) -> np.ndarray:
    """The constant, and a coefficient for each of `columns`, (rows, k), by reweighted least squares.

    A column's coefficient is held at 0 as if by `ridge` further rows.
    """
    centre, middle = np.median(columns, axis=0), np.median(values)
    scale = np.abs(columns - centre).mean(axis=0)
    scale = np.where(scale > 0, scale, 1)
    design, root = np.column_stack([np.ones(len(values)), (columns - centre) / scale]), np.ones(len(values))
    prior = np.diag(np.r_[0, np.broadcast_to(np.sqrt(ridge), len(scale))])
    for _ in range(10):
        wanted = np.r_[(values - middle) * root, np.zeros(len(prior))]
        fit = np.linalg.lstsq(np.vstack([design * root[:, None], prior]), wanted, rcond=1e-8)[0]
        miss = np.abs(values - middle - design @ fit)
        if not (knee := _KNEE * np.median(miss)):
            break
        root = np.sqrt(knee / np.maximum(miss, knee))
    return np.r_[middle + fit[0] - fit[1:] / scale @ centre, fit[1:] / scale]


def location(values: np.ndarray) -> float:
    """The constant alone."""
    return float(huber(np.zeros((len(values), 0)), values)[0])


def fitted_rows(table: Timeline) -> np.ndarray:
    """Those with a reference and a reading of every sensor. If they are few, all with a reference."""
    known = ~np.isnan(table.reference)
    whole = known & ~np.isnan(table.readings).any(axis=1)
    return whole if whole.sum() >= max(LEAST_REFERENCES, min(known.sum() / 2, 50)) else known


def coefficients(table: Timeline) -> np.ndarray:
    """Of the reference on the sensors' latest readings."""
    rows = fitted_rows(table)
    return huber(_latest(table.readings)[rows], table.reference[rows])


def yardstick(table: Timeline, fit: np.ndarray) -> np.ndarray:
    """Plain regression at every row. A missing sensor's term follows the other sensors from where it last was."""
    readings = _latest(table.readings)
    seen, whole = ~np.isnan(table.readings), fit[0] + readings @ fit[1:]
    some = slice(None, None, -(-len(whole) // 4096))
    lines = np.array([huber(column[some, None], whole[some]) for column in readings.T])
    alone = lines[:, 0] + readings * lines[:, 1]
    level = pd.Series((alone * seen).sum(axis=1) / np.where(seen.any(axis=1), seen.sum(axis=1), np.nan)).ffill().bfill()
    since = level.to_numpy()[:, None] - _latest(np.where(seen, level.to_numpy()[:, None], np.nan))
    return whole + since @ (fit[1:] / np.where(lines[:, 1] != 0, lines[:, 1], np.inf))


def _latest(readings: np.ndarray) -> np.ndarray:
    return pd.DataFrame(readings).ffill().bfill().fillna(0).to_numpy()
