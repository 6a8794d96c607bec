"""Segmentations and transforms that tell a method where the structure is."""
