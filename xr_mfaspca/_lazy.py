"""Submodules that load on first use, which keeps `import xr_mfaspca` quick."""

from __future__ import annotations

import importlib
import importlib.util
from collections.abc import Callable
from types import ModuleType


def submodules(package: str) -> Callable[[str], ModuleType]:
    """Return a module-level `__getattr__` that imports the submodules of `package`."""

    def load(name: str) -> ModuleType:
        if not name.isidentifier() or name.startswith("_"):
            found = None
        else:
            found = importlib.util.find_spec(f"{package}.{name}")
        if found is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(found.name)

    return load
