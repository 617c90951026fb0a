"""The one figure that shows a whole result. The description of each kind names its function."""

from __future__ import annotations

import importlib

import xarray as xr
from matplotlib.figure import Figure

from xr_mfaspca._errors import InputError
from xr_mfaspca._plots.maps.basemap import Outline, Projection
from xr_mfaspca._results.kinds import kind_of
from xr_mfaspca._results.reader import ResultReader


def overview(
    result: xr.Dataset, *, projection: Projection = "auto", outline: Outline = None
) -> Figure:
    """Call the kind's function. That of a regional kind also takes `projection` and `outline`."""
    reader = ResultReader.of(result)
    module, name = kind_of(reader).overview.split(".")
    draw = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    if kind_of(reader).regional:
        return draw(result, projection=projection, outline=outline).figure
    if outline is not None or projection not in ("auto", None):
        raise InputError(
            f"The overview of {reader.kind}() has no map. Leave out projection= and outline=."
        )
    return draw(result).figure
