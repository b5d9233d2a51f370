"""Curves with bands, along one axis."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullLocator

from jaxtransfer.plots import style

_MOST_IN_LEGEND = 16
_MOST_TICKS = 30
_MOST_POINTS = 5000
_GUIDE_DASHES = ((0, (6, 2)), (0, (1, 1)))


class Curve(NamedTuple):
    """`style` numbers its colour, dashes and marker."""

    label: str
    style: int
    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray


class _Plain(Formatter):
    """Ticks as plain text, which draws many times faster than mathematical type."""

    def __call__(self, value: float, pos: int | None = None) -> str:
        mantissa, exponent = f"{value:.0e}".split("e")
        if abs(int(exponent)) <= 3:
            return f"{value:g}"
        return ("" if mantissa == "1" else f"{mantissa}×") + "10" + str(int(exponent)).translate(_RAISED)


_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def draw(panel: Axes, ticks: np.ndarray, curves: Sequence[Curve], *, log: bool) -> None:
    """Words, and axes that reach infinity, are spaced evenly. A single tick gives one point per curve."""
    even = ticks.dtype.kind not in "iuf" or not np.isfinite(ticks).all() or len(ticks) == 1
    x = np.arange(len(ticks), dtype=float) if even else ticks
    order, lines = np.argsort(x), []
    for number, curve in enumerate(curves):
        look = style.line(curve.style)
        centre, low, high = (np.where(np.isfinite(y), y, np.nan)[order] for y in curve[2:])
        if len(ticks) == 1:
            shifted = x + number - (len(curves) - 1) / 2
            panel.vlines(shifted, low, high, color=look["color"])
            lines += panel.plot(shifted, centre, label=curve.label, **look)
        else:
            panel.fill_between(x[order], low, high, color=look["color"], alpha=0.13, linewidth=0)
            lines += panel.plot(x[order], centre, label=curve.label, **look)
    if even:
        shown = slice(None, None, -(-len(ticks) // _MOST_TICKS))
        words = [style.plain(t) if isinstance(t, str) else f"{t:g}".replace("inf", "∞") for t in ticks[shown]]
        panel.set_xticks(x[shown], words, parse_math=False)
    elif x.min() > 0 and x.max() > 20 * x.min():
        panel.set_xscale("log")
    _finish(panel, curves, lines, log)


def draw_series(
    panel: Axes, steps: np.ndarray, curves: Sequence[Curve], guides: Mapping[str, np.ndarray], *, log: bool
) -> None:
    """Curves along the steps, over grey `guides` of shape (lines, steps), such as bounds and limits."""
    shown, lines = slice(None, None, -(-len(steps) // _MOST_POINTS)), []
    look: dict[str, Any]
    for curve in curves:
        look = style.line(curve.style) | {"markevery": (curve.style % 5 / 50, 0.1) if len(steps) > 20 else 1}
        centre, low, high = (np.where(np.isfinite(y), y, np.nan)[shown] for y in curve[2:])
        # A band that reaches below zero would stretch a logarithmic axis without end.
        low = np.maximum(low, centre / 10) if log else low
        panel.fill_between(steps[shown], low, high, color=look["color"], alpha=0.13, linewidth=0)
        lines += panel.plot(steps[shown], centre, label=curve.label, **look)
    for number, (label, values) in enumerate(guides.items()):
        look = {"color": "0.45", "linestyle": _GUIDE_DASHES[number % 2], "linewidth": 1.8}
        lines += panel.plot(steps[shown], values.T[shown], **look)[:1]
        lines[-1].set_label(label)
    panel.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    _finish(panel, curves, lines, log)


def _finish(panel: Axes, curves: Sequence[Curve], lines: Sequence[Line2D], log: bool) -> None:
    centres = np.concatenate([[], *(curve.centre[np.isfinite(curve.centre)] for curve in curves)])
    if log and centres.size and centres.min() > 0 and centres.max() > 2.5 * centres.min():
        panel.set_yscale("log")
    for axis in (panel.xaxis, panel.yaxis):
        if axis.get_scale() == "log":
            first, last = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if last < 100 * first else (1,), numticks=10))
            axis.set_major_formatter(_Plain())
            axis.set_minor_locator(NullLocator())
    if lines and len(curves) <= _MOST_IN_LEGEND:
        style.legend(panel, lines, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
