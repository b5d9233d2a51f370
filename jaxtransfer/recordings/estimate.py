"""The estimate of one column under its settings."""

from collections.abc import Sequence

import numpy as np

from jaxtransfer.transfer.watch import NOISY

from . import conversion, failures, fusion, partner, regression
from .jobs import Column, ColumnJob, ColumnSource, check_finite
from .series import Series, cleaned
from .settings import Calibrated, Correction
from .timeline import Timeline, merge

# If the truth lies with either of two sensors, a band with this share of their squared distance holds it.
_UNRESOLVED = 0.3


def timeline(
    job: ColumnJob, sources: Sequence[ColumnSource], habits: Sequence[tuple[int, float]]
) -> tuple[Timeline, np.ndarray]:
    """The cleaned readings of the target and of `sources`, and where the target's rows are among them."""
    raw = [job.series, *(source.series for source in sources)]
    stated = [None, *(source.forecast.sd if source.forecast else None for source in sources)]
    return merge([cleaned(series, *habit) for series, habit in zip(raw, habits, strict=True)], stated, job.reference)


def estimate(job: ColumnJob, settings: Calibrated, *, smooth: bool, scored: bool) -> Column:
    """With `scored`, it adds the estimates that this one is compared with. A job may leave out all the sources."""
    absent = ColumnSource("", Series(job.series.seconds, np.full(len(job.reference), np.nan)))
    sources = [job.sources[k] if job.sources else absent for k in settings.used]
    table, rows = timeline(job, sources, [(s.hold, s.resolution) for s in conversion.instruments(settings)])
    numbers = conversion.numbers_of(settings)
    filtered, fused = _blended(table, settings, *(("cov", "process") if smooth else ()))
    check_finite(filtered, settings.name)
    mean, variance = filtered, fused["variance"]
    if smooth:
        level, variance = fusion.smoothed(numbers, table, fused)
        mean = filtered + (level - fused["level"])

    silent = failures.silences(table)
    trust = fused.get("trust", 1.0) * ~silent
    if "fault" in fused:
        trust = np.where(fused["fault"] == NOISY, trust * fused["weight"], trust)
    helped = trust[:, 1:].any(axis=1)
    variance = np.where(helped, _corrected(variance, settings.transferred), _corrected(variance, settings.isolated))
    variance += _UNRESOLVED * fused.get("unresolved", 0)
    trusts, found = np.zeros((len(rows), len(job.sources))), []
    if job.sources:
        trusts[:, settings.used] = trust[rows, 1:]
    if job.sources and "fault" in fused:
        sensors = [0, *(k + 1 for k in settings.used)]
        found = failures.episodes(fused["fault"][rows], fused["unresolved"][rows] > 0, silent[rows], sensors)
    outliers = fused["outlier"][:, 0].sum() + job.series.seen[: table.series(0).seen[rows].argmax()].sum()
    column = Column(
        mean[rows], np.sqrt(variance[rows]), None, filtered[rows], trusts, int(outliers), trust[rows, 0], found
    )
    if not scored:
        return column
    fit = settings.regression if job.sources or not settings.used else None
    return column._replace(
        isolated=(_blended(table.only(0), settings)[0] if helped.any() else filtered)[rows],
        regression=regression.yardstick(table, np.array(fit.coefficients))[rows] if fit else None,
    )


def _blended(table: Timeline, settings: Calibrated, *keep: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The filter's level with regression's share in it, and the filter's fields."""
    numbers, fit = conversion.numbers_of(settings), settings.regression
    fused = fusion.fuse(numbers, table, settings.rule, (*fusion.FIELDS, *keep), conversion.watch_of(settings))
    if fit is None or not fit.share:
        return fused["level"], fused
    return fused["level"] + fit.share * (partner.estimate(fit, numbers, table, fused) - fused["level"]), fused


def _corrected(variance: np.ndarray, correction: Correction) -> np.ndarray:
    return correction.scale**2 * variance + correction.floor**2
