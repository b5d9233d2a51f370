"""The figure of the sets before and after transfer."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

from jaxtransfer.filters.bounded import Transfer
from jaxtransfer.plots.sets import outline, transfer_sets
from jaxtransfer.sets.parallelotope import Box
from jaxtransfer.sets.strips import Strip

ZERO = np.zeros((1, 2))
STRIPS = Strip(np.array([[[1.0, 2], [1, 0]]]), np.full((1, 2), 0.5), np.full((1, 2), 0.5), np.array([[True, False]]))
RESULT = SimpleNamespace(transfer=Transfer(Box(ZERO, np.eye(2)[None], ZERO), STRIPS, Box(ZERO, np.eye(2)[None], ZERO)))


def test_the_outline_is_the_convex_hull():
    G = np.c_[np.random.default_rng(0).normal(size=(2, 4)), [-1, 0], [0, 0]]
    x, y = outline(np.ones(2), G)
    hull = ConvexHull(np.array(list(itertools.product((-1, 1), repeat=6))) @ G.T)
    assert_allclose((x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2, hull.volume)


def test_the_edges_of_active_strips_are_drawn():
    panels = transfer_sets({"a": RESULT, "b": RESULT}, step=0, truth=ZERO).axes
    assert [panel.get_title() for panel in panels] == ["a", "b"]
    assert_allclose([line.get_xydata() @ [1, 2] for line in panels[0].lines[1:]], [[0, 0], [1, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"results": SimpleNamespace()}, "with a source"),
        ({"step": 1}, "must pick one set"),
        ({"run": 0}, "must pick one set"),
        ({"components": (0, 2)}, "two different indices"),
        ({"truth": np.zeros(2)}, "truth must have"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        transfer_sets(**({"results": RESULT, "step": 0} | arguments))
