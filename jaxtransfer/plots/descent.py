"""The course of a tuning."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jaxtransfer.plots import style
from jaxtransfer.tuning.tuned import Tuned


def tuning(tuned: Tuned, *, points: int = 20) -> Figure:
    """Draw the loss curve of each start and, if alpha and beta were tuned, their paths over the loss.

    Args:
        tuned: The result of `tune`.
        points: The resolution of the loss surface, which takes `points` squared passes over the training data.

    Returns:
        The figure, to show or to save.

    >>> model = jt.models.random_walk(q=0.01).model(sensor=jt.Gaussian(1), prior=jt.Gaussian(1))
    >>> data = jt.simulate(model, 100, key=0, runs=20)
    >>> biased = jt.Gaussian(0.01, mean=data.states + 1)
    >>> tuned = jt.tune(jt.Kalman(transfer=jt.Robust()), model, data.observations, source=biased, truth=data.states)
    >>> len(jt.plots.tuning(tuned, points=4).axes[0].lines)
    4
    """
    if not isinstance(tuned, Tuned):
        raise ValueError(f"tuned must be the result of tune, got {type(tuned).__name__}")
    both = tuned.has_surface
    figure, axes = style.panels(1, 1 + both, size=(5.4, 4.0))
    moved = (np.diff(tuned.losses, axis=0) != 0).any(1)
    steps = 2 + np.flatnonzero(moved).max(initial=0)  # after which every start has converged
    for start, losses in enumerate(tuned.losses[:steps].T):
        axes[0].plot(losses, **style.line(start), markevery=[0], label=f"start {start + 1}")
    axes[0].set(xlabel="step", ylabel=tuned.loss_name, title="Training loss")
    if np.isfinite(tuned.losses).any() and np.nanmin(tuned.losses) > 0:
        axes[0].set_yscale("log")
    axes[0].locator_params("x", integer=True)
    axes[0].legend(frameon=False)
    if both:
        _surface(figure, axes[1], tuned, points)
    return figure


def _surface(figure: Figure, panel: Axes, tuned: Tuned, points: int) -> None:
    alpha, beta = (np.where(np.isnan(tuned.losses), np.nan, tuned.path[f"transfer.{n}"]) for n in ("alpha", "beta"))

    def around(values: np.ndarray) -> np.ndarray:
        usable = np.append(values[(values > 1e-30) & (values < 1e30)], 1.0)
        return np.geomspace(usable.min() / 5, usable.max() * 5, points)

    x, y = np.meshgrid(around(alpha), around(beta))
    surface = np.ma.masked_invalid(tuned.surface(x, y))
    # The colours are stretched near the minimum, where the differences matter.
    mesh = panel.pcolormesh(x, y, surface, shading="gouraud", cmap="cividis_r", norm=PowerNorm(0.35), rasterized=True)
    figure.colorbar(mesh, ax=panel, label=tuned.loss_name)
    for start in range(alpha.shape[1]):
        colour = style.line(start)["color"]
        panel.plot(alpha[:, start], beta[:, start], color="white", linewidth=2.6)
        panel.plot(alpha[:, start], beta[:, start], color=colour, linewidth=1.3, marker="o", markevery=[0])
    best = tuned.values["transfer.alpha"], tuned.values["transfer.beta"]
    panel.plot(*best, "*", color="white", markeredgecolor="black", markersize=14)
    panel.set(xscale="log", yscale="log", xlim=x[0, [0, -1]], ylim=y[[0, -1], 0])
    panel.set(xlabel="α", ylabel="β", title="Paths from each start (●) and the result (★)")
