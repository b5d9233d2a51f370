"""What was read, what was fitted and how well it did, ready for JSON."""

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtransfer import __version__

from .estimation.messages import latest
from .estimation.series import Series
from .estimation.validation import FOLDS, folds
from .fitting import Fit
from .tables import Log

FORMAT, VERSION = "jaxtransfer filter report", 1
_TRUST_POINTS = 200
# An estimate may be this much worse than the raw target before the user is told.
_SLACK = 1.05


def report(logs: Sequence[Log], fits: Sequence[Fit], settings: dict[str, Any], **options: Any) -> dict[str, Any]:
    """The first of `logs` is the target's."""
    columns = [_column(fit, fitted=options["fitted"], smooth=options["smooth"]) for fit in fits]
    return {
        "format": FORMAT,
        "version": VERSION,
        "jaxtransfer": __version__,
        **options,
        "files": [log.account for log in logs],
        "columns": columns,
        "rmse": _overall([column["rmse"] for column in columns]),
        "settings": settings,
    }


def load_report(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a report.json, and refuse one that is of another kind or version."""
    content = json.loads(Path(path).read_bytes())
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path}: is not the report.json of 'jaxtransfer filter'.")
    if content.get("version") != VERSION:
        raise ValueError(
            f"{path}: has report version {content.get('version')}, and this release reads version {VERSION}. "
            "If it is newer, upgrade jaxtransfer."
        )
    return content


def _column(fit: Fit, *, fitted: bool, smooth: bool) -> dict[str, Any]:
    job, settings = fit.job, fit.calibration.settings
    judge = "reference" if settings.calibrated else "the target's next readings"
    stretch = folds(len(job.reference), _TRUST_POINTS)
    counts = np.bincount(stretch)
    sources = [
        {
            "name": source.name,
            "used": saved.link is not None,
            "mean_trust": round(float(trust.mean()), 4),
            "trust": (np.bincount(stretch, trust) / counts).round(3).tolist(),
        }
        for source, saved, trust in zip(job.sources, settings.sources, fit.column.trust.T, strict=True)
    ]
    return {
        "name": job.name,
        "readings": int(job.series.seen.sum()),
        "outliers": fit.column.outliers,
        "validation": f"{FOLDS} contiguous folds, against {judge}" if fitted else "none: saved settings",
        "rmse": _scores(fit, smooth),
        "trust_seconds": job.series.seconds[np.cumsum(counts) - counts].tolist() if sources else [],
        "sources": sources,
    }


def _scores(fit: Fit, smooth: bool) -> dict[str, Any] | None:
    """`transfer` is the error of the held-out choices, whether or not transfer was then kept."""
    job, (_, rows, isolated, transfer), column = fit
    if isolated is None:
        # Too few references to calibrate on, so all of them are held out.
        rows = np.flatnonzero(~np.isnan(job.reference))
        isolated = (column.isolated - job.reference)[rows]
        transfer = (column.filtered - job.reference)[rows] if job.sources else None
    if not len(rows):
        return None
    raw = _raw_errors(job.series, job.series, job.reference)[rows]
    final = (transfer if column.trust.any() and transfer is not None else isolated)[~np.isnan(raw)]
    if len(final) and np.mean(final**2) > _SLACK**2 * np.nanmean(raw**2):
        warnings.warn(
            f"{job.table}: against the reference, the estimate of '{job.name}' is worse than its raw readings "
            f"(RMSE {_rms(final):.3g} and {_rms(raw):.3g}).",
            stacklevel=6,
        )
    return {
        "references": len(rows),
        "raw_target": _rms(raw),
        "raw_sources": [_rms(_raw_errors(source.series, job.series, job.reference)[rows]) for source in job.sources],
        "isolated": _rms(isolated),
        "transfer": None if transfer is None else _rms(transfer),
        "smoothed": _rms((column.mean - job.reference)[rows]) if smooth else None,
    }


def _raw_errors(sensor: Series, target: Series, reference: np.ndarray) -> np.ndarray:
    """Of each new reading at the target's rows. If none meets a reference, of the latest reading."""
    rows = latest(sensor, target.seconds)
    errors = np.where(rows < 0, np.nan, sensor.values[rows] - reference)
    fresh = np.where(np.diff(rows, prepend=-1) > 0, errors, np.nan)
    return errors if np.isnan(fresh).all() else fresh


def _rms(errors: np.ndarray) -> float | None:
    return None if np.isnan(errors).all() else float(np.sqrt(np.nanmean(errors**2)))


def _overall(scores: Sequence[Any]) -> Any:
    """The root of the sum of squares over the columns: for coordinates, the error of the position."""
    if any(score is None for score in scores):
        return None
    if isinstance(scores[0], dict):
        return {key: _overall([score[key] for score in scores]) for key in scores[0] if key != "references"}
    if isinstance(scores[0], list):
        return [_overall(values) for values in zip(*scores, strict=True)]
    return float(np.linalg.norm(scores))
