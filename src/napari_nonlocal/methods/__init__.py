"""Ways to filter, one module each. Importing a module registers its method."""

import importlib
import pkgutil

from napari_nonlocal.methods.base import METHODS, Method

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["METHODS", "Method"]
