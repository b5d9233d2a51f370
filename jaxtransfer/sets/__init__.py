"""The geometry of boxes, parallelotopes and zonotopes, branch-free and safe against rounding."""
