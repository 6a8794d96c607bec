"""Joins any noise model to any method: axes, tiles, threads, missing pixels, lazy arrays."""
