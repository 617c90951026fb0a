"""Spatial patterns in curves: functional Moran's I and mfasPCA for xarray.

Importing the package registers the ``.mfaspca`` accessor on DataArray and Dataset.
"""

from typing import TYPE_CHECKING

from xr_mfaspca._errors import MfaspcaError, MfaspcaWarning
from xr_mfaspca._lazy import submodules as _submodules
from xr_mfaspca._surface import registration as _registration  # noqa: F401
from xr_mfaspca._version import __version__

if TYPE_CHECKING:
    from xr_mfaspca import basis, datasets, simulate, weights
else:
    __getattr__ = _submodules(__name__)

__all__ = [
    "MfaspcaError",
    "MfaspcaWarning",
    "__version__",
    "basis",
    "datasets",
    "simulate",
    "weights",
]


def __dir__() -> list[str]:
    return __all__
