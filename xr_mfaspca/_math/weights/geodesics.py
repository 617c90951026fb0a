"""Many distances on an ellipsoid at once: several times quicker than pyproj, to 1e-10 of it.

This is Vincenty's (1975) inverse method, stopped after two rounds. What then remains of the error
in longitude is taken up to first order, since the distance changes with longitude at the rate
a sin α. Pairs far apart converge slowly, and are marked for an exact method instead.
"""

from __future__ import annotations

import numpy as np

from xr_mfaspca._math.arrays import Floats

_FARTHEST = 2.0  # radians


def terms(degrees: Floats, flattening: float) -> Floats:
    """Return the sine and cosine of each point's longitude, and of its reduced latitude."""
    lon, lat = np.radians(degrees.T)
    reduced = np.arctan2((1 - flattening) * np.sin(lat), np.cos(lat))
    return np.array([np.sin(lon), np.cos(lon), np.sin(reduced), np.cos(reduced)])


def table(rows: Floats, columns: Floats, radius: float, f: float) -> Floats:
    """Return the distances between two sets of `terms`, or NaN for pairs that are too far apart."""
    (sin1, cos1, up1, out1), (sin2, cos2, up2, out2) = rows[:, :, None], columns[:, None, :]
    sin_lon, cos_lon = sin2 * cos1 - cos2 * sin1, cos2 * cos1 + sin2 * sin1
    ups, outs, north, south = up1 * up2, out1 * out2, out1 * up2, up1 * out2
    sine, cosine, shift = sin_lon, cos_lon, np.zeros(1)
    for last in (False, True):
        sin_arc = np.sqrt((out2 * sine) ** 2 + (north - south * cosine) ** 2)
        cos_arc = ups + outs * cosine
        arc = np.arctan2(sin_arc, cos_arc)
        sin_alpha = outs * sine / (sin_arc + 1e-300)
        cos2_alpha = 1 - sin_alpha**2
        middle = (cos_arc - 2 * ups / np.maximum(cos2_alpha, 1e-30)).clip(-1, 1)
        double = cos_arc * (2 * middle**2 - 1)
        c = cos2_alpha * (f / 4 + f * f / 4 - 3 * f * f / 16 * cos2_alpha)
        before, shift = shift, (f - f * c) * sin_alpha * (arc + c * sin_arc * (middle + c * double))
        if not last:  # the shift is under 0.01, so short series give its sine and cosine
            square = shift**2
            turn, stay = shift * (1 - square / 6), 1 - square * (0.5 - square / 24)
            sine, cosine = sin_lon * stay + cos_lon * turn, cos_lon * stay - sin_lon * turn
    u = cos2_alpha * (1 / (1 - f) ** 2 - 1)
    a = 1 + u * (1 / 4 + u * (-3 / 64 + u * 5 / 256))
    b = u * (1 / 4 + u * (-1 / 8 + u * 37 / 512))
    third = b / 6 * middle * (4 * sin_arc**2 - 3) * (4 * middle**2 - 3)
    length = (1 - f) * a * (arc - b * sin_arc * (middle + b / 4 * (double - third)))
    return np.where(arc < _FARTHEST, radius * (length + sin_alpha * (shift - before)), np.nan)
