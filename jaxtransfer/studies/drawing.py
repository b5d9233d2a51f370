"""The figure of a sweep."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import chdtri

from jaxtransfer.plots import curves, style
from jaxtransfer.plots.curves import Curve
from jaxtransfer.studies import measures, panels, statistics
from jaxtransfer.studies.measures import Measure
from jaxtransfer.studies.schema import StudyPanel
from jaxtransfer.studies.study import Study
from jaxtransfer.tuning.settings import same

_MOST_CURVES = 100
_BOUNDS = {"_bound": "bound, target's sensor", "_bound_all_sensors": "bound, all sensors"}


def figure(results: xarray.Dataset) -> Figure:
    """The study's figure: each filter's median over the runs in its interquartile band, and the metrics over time.

    Args:
        results: What `sweep` or `load` returned.

    Returns:
        A matplotlib figure, to show or to save.

    >>> study = {"steps": 50, "model": {"motion": "random_walk", "sensor": 1, "prior": 1}, "filters": {"plain": {}}}
    >>> len(jt.studies.figure(jt.sweep(study, runs=10)).axes)
    1
    """
    study = Study.recorded(results.attrs["study"])
    metrics = measures.stored(study.metrics, results)
    along, over_time = panels.choose(study, metrics)
    count = len(along)
    columns = count if count <= 3 else 2 if count == 4 else 3
    if over_time:  # they start a row, and each metric has its own where it can
        points = sum(panel.metric == over_time[0].metric for panel in over_time)
        columns = min(3, points if points > 1 else max(count, len(over_time)))
    start = math.ceil(count / columns) * columns
    drawn, axes = style.panels(math.ceil((start + len(over_time)) / columns), columns, size=(5.8, 3.9))
    styles: dict[str, int] = {}
    for panel, canvas in zip(along, axes, strict=False):
        _draw_along(canvas, results, panel, metrics[panel.metric], styles)
    for panel, canvas in zip(over_time, axes[start:], strict=False):
        _draw_over_time(canvas, results, panel, study, styles)
    for unused in (*axes[count:start], *axes[start + len(over_time) :]):
        unused.remove()
    if study.document.title:
        drawn.suptitle(style.plain(study.document.title, 150), parse_math=False)
    return drawn


def _draw_along(
    canvas: Axes, results: xarray.Dataset, panel: StudyPanel, measure: Measure, styles: dict[str, int]
) -> None:
    found = []
    for name, one in _lines(canvas, results[[panel.metric]], panel, (panel.x, "run")):
        mean, median, low, high, stderr = np.atleast_2d(statistics.describe(one[panel.metric].values)).T
        band = _around(mean, stderr) if panel.statistic == "mean" else (median, low, high)
        if not np.isnan(mean).all():
            found.append(Curve(name, styles.setdefault(name, len(styles)), *band))
    curves.draw(canvas, results[panel.x].values if panel.x else np.array([""]), found, log=measure.kind.log)
    canvas.set(xlabel=(panel.x or "").replace("_", " "), ylabel=f"{panel.statistic} {_label(panel.metric, measure)}")


def _draw_over_time(
    canvas: Axes, results: xarray.Dataset, panel: StudyPanel, study: Study, styles: dict[str, int]
) -> None:
    metric = panel.metric.removesuffix("_over_time")
    measure, found, dofs = study.over_time[metric], [], []
    data = results[[metric + suffix for suffix in measures.SUFFIXES[:3] if metric + suffix in results]]
    for name, one in _lines(canvas, data, panel, ("step",)):
        if not np.isnan(value := one[panel.metric].values).all():
            band = _around(value, one[f"{panel.metric}_stderr"].values)
            found.append(Curve(name, styles.setdefault(name, len(styles)), *band))
            dofs += [one[f"{panel.metric}_dof"].values] if measure.kind.chi_square else []
    steps, guides = results["step"].values, {}
    if dofs:  # filters seldom differ in their degrees of freedom, and the fewest give the widest limits
        dof = np.maximum(np.min(dofs, 0), 1)
        guides["95% chi-square limits"] = np.stack([chdtri(dof, tail) / dof for tail in (0.975, 0.025)])
    for suffix, label in _BOUNDS.items():
        if metric + suffix in results and not (bound := _at(results, panel)[metric + suffix]).isnull().all():
            guides[label] = np.unique(bound.values.reshape(-1, len(steps)), axis=0)[:_MOST_CURVES]
    curves.draw_series(canvas, steps, found, guides, log=measure.kind.log)
    if study.document.burn_in:
        canvas.axvspan(steps[0], study.document.burn_in - 0.5, color="0.94", linewidth=0, zorder=0)
    canvas.set(xlabel="step", ylabel=_label(metric, measure))


def _lines(
    canvas: Axes, data: xarray.Dataset, panel: StudyPanel, kept: tuple[str | None, ...]
) -> Iterator[tuple[str, xarray.Dataset]]:
    """A line per filter, and per value of each other axis on which that filter depends. It also sets the title."""
    data = _at(data, panel)

    def every() -> Iterator[tuple[str, xarray.Dataset]]:
        for label in panel.filters or data["filter"].values.tolist():
            one = data.sel(filter=label)
            values = one[panel.metric]
            free = {str(dim): axis for axis, dim in enumerate(values.dims) if dim not in kept}
            others = [dim for dim, axis in free.items() if not (values.values == values.values.take([0], axis)).all()]
            for index in np.ndindex(*(one.sizes[dim] for dim in others)):
                at = dict(zip(others, index, strict=True))
                name = ", ".join(filter(None, [label, panels.words({d: one[d].values[i] for d, i in at.items()})]))
                yield name, one.isel(dict.fromkeys(free, 0) | at)

    lines = list(itertools.islice(every(), _MOST_CURVES + 1))
    note = f" (the first {_MOST_CURVES} lines)" * (len(lines) > _MOST_CURVES)
    canvas.set_title((style.plain(panel.title, 80) + note).strip(), fontsize="medium", parse_math=False)
    return iter(lines[:_MOST_CURVES])


def _at(data: xarray.Dataset, panel: StudyPanel) -> xarray.Dataset:
    at = {name: [same(value, x) for x in data[name].values.tolist()].index(True) for name, value in panel.at.items()}
    return data.isel({name: i for name, i in at.items() if name != panel.x})


def _around(mean: np.ndarray, stderr: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        return mean, mean - 2 * stderr, mean + 2 * stderr


def _label(name: str, measure: Measure) -> str:
    if measure.type == measures.OWN:
        return name.replace("_", " ")
    subject = name.removeprefix(measure.type).replace("_", " ").strip()
    return measure.kind.label + (f" ({subject})" if subject else "")
