"""The interval of the Moran curve, by leaving out one block of the map at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xr_mfaspca._math.arrays import Floats, Ints, Sparse
from xr_mfaspca._math.centred_curves import CentredCurves
from xr_mfaspca._math.jackknife import _centred, without_each
from xr_mfaspca._math.permutation.moran import MoranCurves
from xr_mfaspca._math.weights.matrices import lag_weights


def refitted_moran(curves: CentredCurves, raw: Sparse, labels: Ints) -> Floats:
    """Return the Moran curve without each block."""
    found = []
    for kept, links in without_each(raw, labels):
        variables = [
            replace(item, coefficients=_centred(item.coefficients, kept, curves.masses))
            for item in curves.variables
        ]
        masses = None if curves.masses is None else curves.masses[kept]
        part = CentredCurves(variables, curves.flat, masses)
        found.append(MoranCurves(part, lag_weights(links, masses)).estimates()["moran"])
    return np.array(found)
