"""Data with missing values."""

import numpy as np

from tests.released.inputs import FPCA, SEEDED, case, globe, panel, with_gaps

YEARS = range(1990, 2020)
KINDS = {
    "scattered": lambda data: with_gaps(data),
    "empty_region": lambda data: data.where(data.region != "r07"),
    "late_variable": lambda data: data.where((data["variable"] == "a") | (data.t > 1995)),
    "empty_point": lambda data: data.where(data.t != 2000),
    "late_regions": lambda data: data.where(
        data.t >= 1990 + data.region.copy(data=np.arange(30) % 4 * 3)
    ),
}


@case(kind=KINDS, basis=["auto", "fpca"], method=["fit", "moran", "local_moran"])
def analysis(kind, basis, method):
    return getattr(kind(panel(YEARS)).mfaspca, method)(basis=basis, **SEEDED)


@case(basis=["pace", "bspline", "fourier", None])
def fit(basis):
    return with_gaps(panel()).mfaspca.fit(basis=basis, scale=True, **SEEDED)


@case(basis=["auto", "bspline"])
def smooth(basis):
    return with_gaps(panel(YEARS)).mfaspca.smooth(basis)


@case()
def transform():
    return panel().mfaspca.fit(**FPCA).mfaspca.transform(with_gaps(panel()))


@case()
def correlogram():
    return with_gaps(panel()).mfaspca.correlogram(2, **SEEDED)


@case(anomalies=["mean", "seasonal", "trend"])
def anomalies(anomalies):
    return with_gaps(globe(48)).mfaspca.fit(anomalies=anomalies, **SEEDED)


@case(anomalies=[None, "seasonal"])
def land_mask(anomalies):
    data = globe(36)
    return data.where((data.lat < 30) | (data.lon > 100)).mfaspca.fit(anomalies=anomalies, **SEEDED)
