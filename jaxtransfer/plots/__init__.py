"""Figures. Each function returns a matplotlib `Figure`, to show or to save."""
