"""The figure of a filtered log."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtransfer.plots import style
from jaxtransfer.plots.style import COLOURS, plain

# A long log is thinned to about this many points a line.
_POINTS = 4000
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_TARGET, _ESTIMATE, _REFERENCE = "0.6", COLOURS[2], COLOURS[0]
_SOURCES = (COLOURS[4], COLOURS[3], COLOURS[5], COLOURS[1], COLOURS[7])


class Points(NamedTuple):
    """Readings without gaps."""

    name: str
    seconds: np.ndarray
    values: np.ndarray


class Panel(NamedTuple):
    """One column of the target. `mean` and `sd` have a value for each row, and `trust` is (rows, sources)."""

    target: Points
    sources: Sequence[Points]
    reference: Points
    mean: np.ndarray
    sd: np.ndarray
    trust: np.ndarray
    own_trust: np.ndarray | None = None


def recording(seconds: np.ndarray, panels: Sequence[Panel], *, start: str) -> Figure:
    """For each column: the readings and the estimate, the same less the estimate, and the trust in each sensor.

    `seconds` is sorted, and `start` is its first entry as the user knows it.
    """
    heights = ([3.0, 1.8, 0.9] if panels[0].sources else [3.0, 1.8]) * len(panels)
    size = 11, (0.9 * sum(heights) + 0.5) / len(heights)
    figure, grid = style.panels(len(heights), 1, size=size, sharex=True, height_ratios=heights)
    unit, length = next((pair for pair in _UNITS if np.ptp(seconds) >= 3 * pair[1]), _UNITS[-1])
    rows = len(grid) // len(panels)
    for i, panel in enumerate(panels):
        _draw(grid[i * rows : (i + 1) * rows], panel, seconds, length)
    grid[-1].set_xlabel(plain(f"{unit} since {start}"), parse_math=False)
    if np.ptp(seconds):
        grid[-1].set_xlim(0, np.ptp(seconds) / length)
    return figure


def _draw(axes: Sequence[Axes], panel: Panel, seconds: np.ndarray, unit: float) -> None:
    main, detail = axes[:2]
    rows = _thinned(len(seconds))
    time, mean, band = (seconds[rows] - seconds[0]) / unit, panel.mean[rows], 1.96 * panel.sd[rows]
    colours = [_SOURCES[k % len(_SOURCES)] for k in range(len(panel.sources))]
    layers = [(panel.target, _TARGET, "."), *((s, c, ".") for s, c in zip(panel.sources, colours, strict=True))]
    residuals = [band, -band]
    for points, colour, marker in [*layers, (panel.reference, _REFERENCE, "+")]:
        inside = np.flatnonzero((points.seconds >= seconds[0]) & (points.seconds <= seconds[-1]))
        if not len(inside):
            continue
        when, values = (x[inside[_thinned(len(inside))]] for x in (points.seconds, points.values))
        residuals.append(values - np.interp(when, seconds, panel.mean))
        look: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 3, "mew": 0.6, "linestyle": ""}
        main.plot((when - seconds[0]) / unit, values, label=points.name, **look)
        detail.plot((when - seconds[0]) / unit, residuals[-1], **look)
    main.plot(time, mean, color=_ESTIMATE, linewidth=1.1, label="estimate")
    for axis, centre in ((main, mean), (detail, 0)):
        axis.fill_between(
            time, centre - band, centre + band, color=_ESTIMATE, alpha=0.3, lw=0, zorder=3, label="95% band"
        )
    drawn = [*main.lines, *main.collections]
    style.legend(main, drawn, ncols=6, markerscale=2.5, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    main.set_ylabel(plain(panel.target.name), parse_math=False)
    detail.set_ylabel("minus estimate")

    # Outliers and the band of a long gap may leave the panels, so that the rest stays readable.
    reach = 1.5 * max(np.quantile(np.abs(values), 0.95) for values in residuals)
    low, high = np.quantile(mean, [0.002, 0.998])
    margin = reach + 0.05 * (high - low) + 1e-12 * max(abs(low), abs(high))
    main.set_ylim(low - margin, high + margin)
    detail.set_ylim(-reach, reach)
    if panel.sources and panel.own_trust is not None:
        axes[2].plot(time, panel.own_trust[rows], color=_TARGET, linewidth=2.6)
    for trust, colour in zip(panel.trust[rows].T, colours, strict=True):
        axes[2].plot(time, trust, color=colour, linewidth=1.1)
        axes[2].set(ylabel="trust", ylim=(-0.08, 1.08), yticks=[0, 1])


def _thinned(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _POINTS)).round().astype(int)
