"""Choosing among candidates on some stretches of a log, and scoring the choice on the others."""

from typing import NamedTuple

import numpy as np

FOLDS = 5
# Errors are autocorrelated, so a standard error comes from the means of this many stretches.
_STRETCHES = 10
# The first candidate within this share of the least loss is taken, if it also has most of the gain.
_TIE, _MOST = 0.05, 0.8
# With n independent rows, a gain needs _FEW / n more standard errors.
_FEW = 25.0


class Choice(NamedTuple):
    """The candidate to use, and for each row the one that was chosen without its fold."""

    best: int
    held_out: np.ndarray


def folds(rows: int, count: int = FOLDS) -> np.ndarray:
    """The number of the contiguous fold that each row is in."""
    return np.arange(rows) * min(count, rows) // max(rows, 1)


def standard_error(values: np.ndarray) -> float:
    """Of the mean of an autocorrelated series."""
    stretch = folds(len(values), _STRETCHES)
    means = np.bincount(stretch, values) / np.bincount(stretch)
    return float(means.std(ddof=1) / len(means) ** 0.5) if len(means) > 1 else np.inf


def choose(losses: np.ndarray, *, margin: float, worth: float = 0.0) -> Choice:
    """Cross-validate `losses`, (candidates, rows), whose candidates are in order of preference.

    The first stays unless the held-out gain exceeds `margin` standard errors and the share `worth` of its loss.
    A candidate with a NaN is never chosen.
    """
    losses = np.where(np.isnan(losses).any(axis=1, keepdims=True), np.inf, losses)
    fold = folds(losses.shape[1])
    if not np.isfinite(losses[0]).all() or len(fold) < 2:
        return Choice(0, 0 * fold)
    held_out = np.array([_first_good(losses[:, fold != k]) for k in range(fold.max() + 1)])[fold]
    gains = losses[0] - losses[held_out, np.arange(len(fold))]
    error = standard_error(gains)
    independent = min(len(gains), gains.var() / error**2) if error else len(gains)
    validated = gains.mean() > max((margin + _FEW / independent) * error, worth * losses[0].mean())
    return Choice(_first_good(losses) if validated else 0, held_out)


def _first_good(losses: np.ndarray) -> int:
    totals = losses.sum(axis=1)
    least = totals.min()
    return int(np.argmax(totals <= least + min(_TIE * least, (1 - _MOST) * (totals[0] - least))))


def offset(errors: np.ndarray) -> float:
    """The constant part of `errors`, with outliers clipped, and shrunk to 0 unless it stands clear of their wander."""
    if len(errors) < 3:
        return 0.0
    centre = np.median(errors)
    reach = 4 * np.median(np.abs(errors - centre))
    clipped = np.clip(errors, centre - reach, centre + reach)
    mean, doubt = float(clipped.mean()), 2 * standard_error(clipped)
    return mean * (1 - (doubt / mean) ** 2) if abs(mean) > doubt else 0.0


def with_held_out_offset(errors: np.ndarray) -> np.ndarray:
    """The errors of an estimate with a fitted offset, had that been fitted without each row's fold."""
    fold = folds(len(errors))
    others = (errors.sum() - np.bincount(fold, errors)) / (len(errors) - np.bincount(fold))
    return errors - (others[fold] - errors.mean())
