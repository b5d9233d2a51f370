"""Curves with bands, along one axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, LogLocator, NullLocator

from jaxtransfer.plots import style

_MOST_IN_LEGEND = 16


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
    order = np.argsort(x)
    for number, curve in enumerate(curves):
        look = style.line(curve.style)
        centre, low, high = (np.where(np.isfinite(y), y, np.nan)[order] for y in curve[2:])
        if len(ticks) == 1:
            shifted = x + number - (len(curves) - 1) / 2
            panel.vlines(shifted, low, high, color=look["color"])
            panel.plot(shifted, centre, label=curve.label, **look)
        else:
            panel.fill_between(x[order], low, high, color=look["color"], alpha=0.13, linewidth=0)
            panel.plot(x[order], centre, label=curve.label, **look)
    if even:
        panel.set_xticks(x, [tick if isinstance(tick, str) else f"{tick:g}".replace("inf", "∞") for tick in ticks])
    elif x.min() > 0 and x.max() > 20 * x.min():
        panel.set_xscale("log")
    centres = np.concatenate([[], *(curve.centre[np.isfinite(curve.centre)] for curve in curves)])
    if log and centres.size and centres.min() > 0 and centres.max() > 2.5 * centres.min():
        panel.set_yscale("log")
    for axis in (panel.xaxis, panel.yaxis):
        if axis.get_scale() == "log":
            first, last = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if last < 100 * first else (1,), numticks=10))
            axis.set_major_formatter(_Plain())
            axis.set_minor_locator(NullLocator())
    if 0 < len(curves) <= _MOST_IN_LEGEND:
        legend = panel.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        for text in legend.get_texts():
            text.set_parse_math(False)
