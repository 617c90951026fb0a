"""`smooth`: the curves as the analyses see them."""

from __future__ import annotations

from functools import partial

from xr_mfaspca._conventions.cf import DataT
from xr_mfaspca._curves.panel import read_panel
from xr_mfaspca._errors import each_warning_once
from xr_mfaspca._math.arrays import Floats, Ints
from xr_mfaspca._math.expansion import FittedBasis
from xr_mfaspca._preparation import diagnostics
from xr_mfaspca._preparation.coefficients import expand
from xr_mfaspca._preparation.options import BasisChoice, CurveOptions, basis_per_variable
from xr_mfaspca._preparation.pipeline import prepare
from xr_mfaspca._results.builder import curves_by_region, like_the_input, stays_lazy


def _curves_in_input_order(expansion: FittedBasis, points: Ints, coefficients: Floats) -> Floats:
    return expansion.reconstruct(coefficients)[:, points]


@each_warning_once()
def smooth(
    data: DataT, curve_options: CurveOptions, basis: BasisChoice, compute: bool | None
) -> DataT:
    panel = read_panel(data, curve_options.dims)
    panel.require_curves()
    bases = basis_per_variable(basis, panel)
    prepared = prepare(panel, curve_options, None, bases)
    expansion = expand(prepared, bases)
    diagnostics.check_for_curves(prepared)
    values = sum(source.size for source in panel.sources.values())
    lazy = stays_lazy(compute, from_dask=panel.in_dask, values=values)
    curves = []
    for variable, item in zip(panel.variables, expansion.variables, strict=True):
        make = partial(_curves_in_input_order, item.expansion, variable.points.values.ravel())
        curves.append(
            curves_by_region(
                panel.regions,
                prepared.indices,
                make,
                [item.coefficients],
                variable.sizes,
                lazy=lazy,
            )
        )
    return like_the_input(data, prepared.panel, curves)
