"""Checks, scores and reports on denoised images. Nothing here imports napari."""
