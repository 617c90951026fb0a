"""How the input was read, in words, so that a wrong guess can be seen."""

from __future__ import annotations

from xr_mfaspca._conventions import cf
from xr_mfaspca._curves.axes import Axis
from xr_mfaspca._curves.panel import Panel
from xr_mfaspca._errors import listing
from xr_mfaspca._regions.regions import Regions

_KINDS = {"true": "longitude and latitude", "rotated": "about a rotated pole", "planar": "planar"}


def _crs(regions: Regions) -> str:
    if regions.crs is None:
        return "no CRS"
    if regions.crs.name not in ("undefined", "unknown", "unnamed"):
        return f"CRS {regions.crs.name}"
    name = regions.crs.to_cf().get("grid_mapping_name", "unnamed")
    size = regions.crs.ellipsoid
    return f"CRS {name}" + (f", Earth radius {size.semi_major_metre / 1000:.7g} km" if size else "")


def regions_in_words(regions: Regions) -> str:
    where, place = (
        " × ".join(f"{dim} ({size:,})" for dim, size in regions.sizes.items()),
        regions.place,
    )
    if regions.shapes is not None:
        return f"{where}, with geometry, {_crs(regions)}"
    if place is None or place.source is None:
        return f"{where}, with no positions"
    x, y, kind, _ = place.source
    kind = "true" if kind == "planar" and regions.geographic else kind
    unit = cf.attribute(x, "units")
    unit = (
        ("degrees" if unit.startswith("degree") or not unit else unit) if kind != "planar" else unit
    )
    facts = [
        where,
        f"at {listing([x.name, y.name])} ({_KINDS[kind]}{f', in {unit}' * bool(unit)})",
        _crs(regions),
    ]
    if place.mapping is not None and place.mapping.informal and regions.crs is not None:
        facts[-1] += f" from {place.mapping.informal!r}"
    return ", ".join(facts + [f"areas from {place.areas_from}"] * (place.areas is not None))


def axis_in_words(axis: Axis) -> str:
    source = f"from {axis.coordinate!r}, " * (axis.coordinate != axis.name)
    calendar = f", {axis.kind} calendar" * (
        axis.kind not in ("number", "duration", "category", "standard")
    )
    unit = f", in {axis.units}" * bool(axis.units)
    return f"{axis.name} ({axis.values.size:,}), {source}as {axis.reading}{calendar}{unit}"


def reading_of(panel: Panel) -> str:
    units = list(
        dict.fromkeys(
            item.attrs["units"] for item in panel.variables if item.attrs.get("units", "").strip()
        )
    )
    parts = [
        f"regions: {regions_in_words(panel.regions)}",
        f"t: {' and '.join(map(axis_in_words, panel.axes.values()))}",
    ]
    return "; ".join(parts + [f"values in {listing(units, most=4)}"] * bool(units))
