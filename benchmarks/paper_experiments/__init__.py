"""The parts of papers.py, by paper."""
