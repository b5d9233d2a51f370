"""Objectives and the optax loop."""
