"""Reads and writes files. Names load lazily, as the readers' libraries are slow to import."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
