"""Results that a release saved, opened by the release and by today's code."""

import xarray as xr

from tests.released.inputs import (
    FPCA,
    Saved,
    case,
    command,
    globe,
    outbreak,
    panel,
    planar,
    with_gaps,
)

FITS = {
    "panel": lambda: panel().mfaspca.fit(scale=True, **FPCA),
    "gappy": lambda: with_gaps(panel()).mfaspca.fit(**FPCA),
    "grid": lambda: planar().mfaspca.fit(**FPCA),
    "weighted": lambda: globe(36).mfaspca.fit(anomalies="seasonal", region_weights="area", rng=0),
}
DATA = {"panel": panel, "gappy": panel, "grid": planar, "weighted": lambda: globe(36)}
RESULTS = FITS | {
    "moran": lambda: panel().mfaspca.moran(**FPCA),
    "local_moran": lambda: panel().mfaspca.local_moran(**FPCA),
    "factors": lambda: FITS["panel"]().mfaspca.factors(49, rng=0),
    "zones": lambda: FITS["panel"]().mfaspca.zones(3),
    "correlogram": lambda: panel().mfaspca.correlogram(2, **FPCA),
    "compare": lambda: panel().mfaspca.compare(["rook", "knn"], **FPCA),
    "rotate": lambda: FITS["panel"]().mfaspca.rotate(3),
    "hotspots": lambda: outbreak().mfaspca.hotspots(rng=0),
    "explain": lambda: panel().mfaspca.explain("people", rng=0),
}


def _path(name, suffix=".nc"):
    path = Saved.folder / f"{name}{suffix}"
    if Saved.may_write and not path.exists():
        result = RESULTS[name]()
        (result.to_zarr if suffix == ".zarr" else result.to_netcdf)(path)
    return path


@case(name=list(RESULTS))
def summary(name):
    xr.load_dataset(_path(name)).to_netcdf("copy.nc")
    command("summary copy.nc")
    return xr.load_dataset(_path(name)).mfaspca.summary()


@case(name=["panel", "grid", "local_moran", "factors", "zones", "rotate", "hotspots"])
def to_geodataframe(name):
    return xr.load_dataset(_path(name)).mfaspca.to_geodataframe()


@case(
    name=list(FITS),
    call={
        "test": lambda on: on.test(49, rng=1),
        "factors": lambda on: on.factors(49, rng=1),
        "reconstruct": lambda on: on.reconstruct([1, 2]),
        "select": lambda on: on.select(0.6),
        "uncertainty": lambda on: on.uncertainty(),
        "zones": lambda on: on.zones(3),
    },
)
def method(name, call):
    return call(xr.load_dataset(_path(name)).mfaspca)


@case(name=list(FITS))
def transform(name):
    return xr.load_dataset(_path(name)).mfaspca.transform(DATA[name]() + 1)


@case()
def zarr():
    return xr.open_zarr(_path("panel", ".zarr")).mfaspca.test(49, rng=1)
