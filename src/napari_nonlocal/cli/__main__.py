"""Lets `python -m napari_nonlocal.cli` stand in for the command where that is not on the path."""

from napari_nonlocal.cli import main

if __name__ == "__main__":
    main(prog_name="napari-nonlocal")
