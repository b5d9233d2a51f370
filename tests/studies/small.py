"""A study that is quick to compile and to run."""

import tomllib

TEXT = """
version = 1
runs = 70
steps = 30
seed = 3
metrics = ["mnse", "nees"]

[axes]
noise = [0.01, 100]

[model]
motion = { type = "random_walk", q = 0.1 }
sensor = 1.0
prior = 2.0

[source]
sensor = { type = "Gaussian", cov = "$noise" }

[filters]
alone = { type = "Kalman" }
static = { transfer = "Static" }
robust = { transfer = { type = "Robust", alpha = 0.5 } }
"""


def study(**changes):
    return tomllib.loads(TEXT) | changes
