"""Small-matrix algebra, and the translation that lets it vectorise across runs."""
