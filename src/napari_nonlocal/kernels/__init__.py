"""Numba loops on plain arrays. They know nothing of noise models, axes or files."""
