"""The figure of a sweep."""

import json
import math
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure

from jaxtransfer.plots import curves, style
from jaxtransfer.plots.curves import Curve
from jaxtransfer.studies import layout, measures, statistics
from jaxtransfer.studies.schema import Panel
from jaxtransfer.studies.study import Study
from jaxtransfer.tuning.settings import same


def figure(results: xarray.Dataset) -> Figure:
    """The study's figure: each filter's median over the runs, in its interquartile band."""
    study = Study(json.loads(results.attrs["study"]))
    metrics = measures.of(study)
    panels = layout.panels(study, list(metrics))
    columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
    drawn, axes = style.panels(math.ceil(len(panels) / columns), columns, size=(5.8, 3.9))
    styles: dict[str, int] = {}
    for panel, canvas in zip(panels, axes, strict=False):
        kind = metrics[panel.metric].kind
        subject = panel.metric.removeprefix(metrics[panel.metric].type).replace("_", " ").strip()
        label = f"{panel.statistic} {kind.label}" + (f" ({subject})" if subject else "")
        ticks = results[panel.x].values if panel.x else np.array([""])
        curves.draw(canvas, ticks, _curves(results, panel, styles), log=kind.log)
        canvas.set(xlabel=(panel.x or "").replace("_", " "), ylabel=label)
        canvas.set_title(panel.title, fontsize="medium", parse_math=False)
    for unused in axes[len(panels) :]:
        unused.remove()
    if study.document.title:
        drawn.suptitle(study.document.title, parse_math=False)
    return drawn


def _curves(results: xarray.Dataset, panel: Panel, styles: dict[str, int]) -> list[Curve]:
    """A curve per filter, and per value of each other axis on which that filter depends."""
    at = {n: [same(v, option) for option in results[n].values.tolist()].index(True) for n, v in panel.at.items()}
    data = results[panel.metric].isel({name: i for name, i in at.items() if name != panel.x})
    found = []
    for label in panel.filters or results["filter"].values.tolist():
        one = data.sel(filter=label)
        for dim in [dim for dim in one.dims if dim not in (panel.x, "run")]:
            one = one.isel({dim: 0}) if (one == one.isel({dim: 0})).all() else one
        others = [dim for dim in one.dims if dim not in (panel.x, "run")]
        table = statistics.describe(one.transpose(*others, ...).values)
        for index in np.ndindex(table.shape[: len(others)]):
            mean, median, low, high, stderr = np.atleast_2d(table[index]).T
            with np.errstate(invalid="ignore"):
                band = (
                    (mean, mean - 2 * stderr, mean + 2 * stderr) if panel.statistic == "mean" else (median, low, high)
                )
            name = ", ".join([label, *(_word(str(d), one[d].values[i]) for d, i in zip(others, index, strict=True))])
            if not np.isnan(mean).all():
                found.append(Curve(name, styles.setdefault(name, len(styles)), *band))
    return found


def _word(axis: str, value: Any) -> str:
    return value if isinstance(value, str) else f"{axis} = {value:g}"
