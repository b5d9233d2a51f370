"""What was read, what was fitted and how well it did, ready for JSON."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtransfer import __version__
from jaxtransfer.tables import Log

from . import scores
from .conversion import instruments, numbers_of
from .fitting import Fit
from .settings import Calibrated
from .validation import FOLDS, folds

FORMAT, VERSION = "jaxtransfer filter report", 2
_TRUST_POINTS = 200
_MOST_FAILURES = 100


def report(
    log: Log, accounts: list[dict[str, Any]], fits: Sequence[Fit], settings: dict[str, Any], **options: Any
) -> dict[str, Any]:
    """`log` has the target's rows, and `accounts` says how each table was read."""
    columns = [_column(fit, log, fitted=options["fitted"], smooth=options["smooth"]) for fit in fits]
    return {
        "format": FORMAT,
        "version": VERSION,
        "jaxtransfer": __version__,
        **options,
        "files": accounts,
        "warnings": [f"{fit.job.table}: {doubt}" for fit in fits for doubt in scores.doubts(fit, options["fitted"])],
        "columns": columns,
        "rmse": scores.overall([column["rmse"] for column in columns]),
        "settings": settings,
    }


def load_report(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a report.json, and refuse one that is of another kind or version."""
    content = json.loads(Path(path).read_bytes())
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path}: is not the report.json of 'jaxtransfer filter'.")
    if content.get("version") not in (1, VERSION):
        raise ValueError(
            f"{path}: has report version {content.get('version')}, and this release reads up to {VERSION}. "
            "If it is newer, upgrade jaxtransfer."
        )
    return content


def _column(fit: Fit, log: Log, *, fitted: bool, smooth: bool) -> dict[str, Any]:
    job, settings, column, _ = fit
    stretch = folds(len(job.reference), _TRUST_POINTS)
    counts = np.bincount(stretch)

    def thinned(trust: np.ndarray) -> list[float]:
        return (np.bincount(stretch, trust) / counts).round(3).tolist()

    used = [source.link is not None for source in settings.sources]
    sources = [
        {"name": source.name, "used": link, "mean_trust": round(float(t.mean()), 4), "trust": thinned(t)}
        for source, link, t in zip(job.sources, used, column.trust.T, strict=False)
    ]
    validation = f"{FOLDS} contiguous folds, against reference" if settings.calibrated else "none: no reference"
    return {
        "name": job.name,
        "readings": int(job.series.seen.sum()),
        "outliers": column.outliers,
        "validation": validation if fitted else "none: saved settings",
        "rmse": scores.rmse(fit, smooth=smooth),
        "calibration": _calibration(fit),
        "failures": _failures(fit, log),
        "trust_seconds": job.series.seconds[np.cumsum(counts) - counts].tolist() if sources else [],
        "target_trust": thinned(column.own_trust) if sources and column.own_trust is not None else [],
        "sources": sources,
    }


def _calibration(fit: Fit) -> list[dict[str, Any]]:
    """Each sensor in use reads `offset + gain * truth`, in its own unit. Settings of version 1 hold no such line."""
    job, settings = fit.job, fit.settings
    if not isinstance(settings, Calibrated):
        return []
    names = [job.name, *(job.sources[k].name for k in settings.used if job.sources)]
    return [
        {
            "name": name,
            "offset": offset + (1 - sensor.gain) * settings.sensor.centre,
            "gain": sensor.gain,
            "delay": sensor.delay,
            "noise_sd": sensor.noise_sd,
            "slow_sd": sensor.slow_sd,
            "slow_seconds": 1 / sensor.slow_decay if sensor.slow_decay else None,
        }
        for name, sensor, offset in zip(
            names, instruments(settings), numbers_of(settings)["offset"].tolist(), strict=False
        )
    ]


def _failures(fit: Fit, log: Log) -> list[dict[str, Any]]:
    """The longest, in order of time."""
    names, seconds = [fit.job.name, *(source.name for source in fit.job.sources)], fit.job.series.seconds
    longest = sorted(fit.column.failures, key=lambda failure: failure.first - failure.last)[:_MOST_FAILURES]
    return [
        {
            "sensor": None if sensor is None else names[sensor],
            "kind": kind,
            "from": " ".join(map(str, log.time.iloc[log.order[first]])),
            "to": " ".join(map(str, log.time.iloc[log.order[last]])),
            "seconds": seconds[[first, last]].tolist(),
            "rows": last - first + 1,
        }
        for sensor, kind, first, last in sorted(longest, key=lambda failure: failure.first)
    ]
