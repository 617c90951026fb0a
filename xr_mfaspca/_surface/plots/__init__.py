"""The drawing behind `.mfaspca.plot`. Nothing here loads until a plot is asked for."""

from typing import TYPE_CHECKING

from xr_mfaspca._errors import require
from xr_mfaspca._lazy import submodules

if TYPE_CHECKING:
    from xr_mfaspca._surface.plots import (  # noqa: F401
        curves,
        maps,
        moran,
        overview,
        spectra,
    )
else:

    def __getattr__(name: str) -> object:
        if not name.startswith("_"):
            require("matplotlib.pyplot", "plot", "Plotting")
        return submodules(__name__)(name)
