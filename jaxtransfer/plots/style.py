"""One look for every figure. Nothing here touches matplotlib's global settings."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtransfer._files import atomic

# The Okabe-Ito palette, with its yellow darkened to show on white. Dashes and markers
# tell the lines apart without colour.
COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#8C7A00", "#777777")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^vD<>PX"


def line(index: int) -> dict[str, Any]:
    """The style of the index-th line of a panel."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "none",
        "linewidth": 1.4,
    }


def plain(text: str, longest: int = 60) -> str:
    """A user's text as a label that fits. Draw it with `parse_math=False`, so that dollar signs stay as they are."""
    printable = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    return printable if len(printable) <= longest else f"{printable[: longest // 2]}…{printable[1 - longest // 2 :]}"


def panels(
    rows: int, columns: int, *, size: tuple[float, float] = (5.0, 3.8), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of tidy panels, each `size` inches on average. `options` are those of `subplots`."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.9", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def legend(panel: Axes, artists: Sequence[Artist], **options: Any) -> None:
    """Labels are set afterwards, since matplotlib leaves out one that starts with an underscore."""
    texts = panel.legend(artists, [""] * len(artists), frameon=False, **options).get_texts()
    for text, artist in zip(texts, artists, strict=True):
        text.set(text=plain(str(artist.get_label())), parse_math=False)


def save(figure: Figure, paths: Iterable[Path]) -> None:
    """Write the figure to each path atomically, laying it out only once."""
    for path in paths:
        with atomic(path) as scratch:
            figure.savefig(scratch, dpi=160)
        figure.set_layout_engine("none")
