"""Hot spots, and the local tests that stop early."""

import numpy as np

from tests.released.inputs import case, outbreak, panel, stations, with_gaps


def _people():
    return 1 + abs(outbreak().isel(time=0, drop=True))


@case(
    options={
        "defaults": {},
        "fixed": {"permutations": 199, "chunks": 50},
        "untested": {"permutations": 0},
        "ranks": {"ranks": True},
        "alpha": {"alpha": 0.2},
        "rook": {"weights": "rook"},
        "anomalies": {"anomalies": "mean"},
    }
)
def option(options):
    result = outbreak().mfaspca.hotspots(rng=3, **options)
    return {"result": result, "summary": result.mfaspca.summary()}


@case()
def weighted():
    return outbreak().mfaspca.hotspots(region_weights=_people(), rng=3)


@case(
    make={
        "polygons": lambda: panel().sel(variable="a"),
        "stations": lambda: stations(60),
        "gaps": lambda: with_gaps(outbreak()),
        "skewed": lambda: np.exp(outbreak()),
        "lazy": lambda: outbreak().chunk(time=4),
    }
)
def data(make):
    result = make().mfaspca.hotspots(rng=3)
    return {"result": result, "map": result.mfaspca.to_geodataframe()}


@case(alternative=["two-sided", "greater"], alpha=[0.05, 0.2])
def local_moran_draws(alternative, alpha):
    """Many regions are close calls here, so each rule for stopping changes some draws."""
    return outbreak().mfaspca.local_moran(
        alternative=alternative, alpha=alpha, rng=3, permutations="auto"
    )
