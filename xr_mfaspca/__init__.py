"""Spatial patterns in curves: functional Moran's I and mfasPCA for xarray.

Importing the package registers the ``.mfaspca`` accessor on DataArray and Dataset.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType
from typing import TYPE_CHECKING

from xr_mfaspca._accessor.functions import read_table
from xr_mfaspca._accessor.registration import DataArrayAccessor, DatasetAccessor
from xr_mfaspca._anomalies import Anomalies
from xr_mfaspca._errors import MfaspcaError, MfaspcaWarning
from xr_mfaspca._version import __version__

if TYPE_CHECKING:
    from xr_mfaspca import basis, datasets, simulate, weights
else:

    def __getattr__(name: str) -> _ModuleType:
        """Load the public modules on first use, which keeps `import xr_mfaspca` quick."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _importlib.import_module(f"{__name__}.{name}")


__all__ = [
    "Anomalies",
    "DataArrayAccessor",
    "DatasetAccessor",
    "MfaspcaError",
    "MfaspcaWarning",
    "__version__",
    "basis",
    "datasets",
    "read_table",
    "simulate",
    "weights",
]


def __dir__() -> list[str]:
    return __all__
