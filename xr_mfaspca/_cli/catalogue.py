"""The commands. Each has a flag for every argument of the accessor's methods that it calls."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    purpose: str
    examples: tuple[str, ...]
    on_data: str | None = None  # the method that is called on the data
    on_fit: str | None = None  # a method that is then called on the fit, which may be a saved one
    local: str | None = None  # the method that `--local` calls in the place of `on_data`

    @property
    def methods(self) -> list[str]:
        return [name for name in (self.on_fit, self.on_data, self.local) if name]


COMMANDS = {
    "describe": Command(
        "Show how the data are read, with no analysis.",
        ("describe table.csv --geometry counties.gpkg --plot data.png",),
        "describe",
    ),
    "fit": Command(
        "Fit and test mfasPCA.",
        (
            "fit tas.nc -o fit.nc --plot fit.png",
            "fit table.csv --geometry counties.gpkg --on code --scale -o fit.nc",
            "fit stations.nc --weights 'KNN(k=6)' --basis 'BSpline(n_basis=20)' -o fit.zarr",
        ),
        "fit",
    ),
    "moran": Command(
        "Compute and test functional Moran's I.",
        ("moran table.csv --geometry counties.gpkg --on code -o moran.nc",),
        "moran",
        local="local_moran",
    ),
    "rotate": Command(
        "Turn the leading modes by varimax, from a saved fit or from data.",
        ("rotate fit.nc --n-modes 6 -o rotated.nc --plot rotated.png",),
        "fit",
        on_fit="rotate",
    ),
    "hotspots": Command(
        "Find where and when neighbourhoods are high or low.",
        ("hotspots rates.csv --geometry counties.gpkg -o spots.gpkg --plot spots.png",),
        "hotspots",
    ),
    "zones": Command(
        "Group regions into zones, from a saved fit or from data.",
        ("zones fit.nc --n-zones 5 -o zones.gpkg --plot zones.png",),
        "fit",
        on_fit="zones",
    ),
    "correlogram": Command(
        "Compute Moran's I by neighbour order or distance.",
        ("correlogram tas.nc --anomalies mean --lags 0 500 1000 -o lags.nc",),
        "correlogram",
    ),
    "compare": Command(
        "Fit under several weights, in one table.",
        ("compare panel.gpkg --weights rook knn 'KNN(k=8)' -o weights.csv",),
        "compare",
    ),
    "explain": Command(
        "Estimate and test the effects of covariates along the curves.",
        ("explain table.csv --geometry counties.gpkg --covariates income urban -o effects.nc",),
        "explain",
    ),
    "summary": Command("Print a saved result, or plot or convert it.", ("summary fit.nc",)),
}
