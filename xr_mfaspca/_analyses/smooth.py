"""`smooth`: the curves as the analyses see them."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._analyses.preparation import Options, analyse
from xr_mfaspca._conventions import cf
from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._curves.panel import read_panel
from xr_mfaspca._curves.roles import Dims


def smooth(data: Data, basis: Any, progress: Any, dims: tuple[Any, Any, Any]) -> Any:
    progress = None if progress is None else _checks.flag("progress", progress)
    panel = read_panel(data, Dims(*dims))
    analysis = analyse(panel, Options(basis, progress=progress), weighted=False, decomposed=False)
    curves = []
    for variable, expanded in zip(panel.variables, analysis.expanded, strict=True):
        values = expanded.expansion.reconstruct(expanded.coefficients)[:, variable.points.values]
        curves.append(panel.regions.scatter(analysis.positions, values, *variable.dims))
    if panel.stacked:
        curves = [xr.Variable.concat(curves, panel.variable_dim)]
    smoothed = {}
    for (name, source), array in zip(panel.sources.items(), curves, strict=True):
        smoothed[name] = source.copy(deep=False, data=array.set_dims(source.sizes).values.copy())
        smoothed[name].encoding = {}  # packing that suited the input might clip these values
        for pending in cf.PACKING:
            smoothed[name].attrs.pop(pending, None)
    return panel.data.assign(smoothed) if isinstance(data, xr.Dataset) else smoothed[data.name]
