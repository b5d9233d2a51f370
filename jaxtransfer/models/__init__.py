"""Noise laws, state-space models, ready-made motion and sensor models, and simulation."""

from jaxtransfer.models.motion import Motion, constant_acceleration, constant_velocity, random_walk
from jaxtransfer.models.tracking import coordinated_turn, range_bearing

__all__ = [
    "Motion",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "random_walk",
    "range_bearing",
]
