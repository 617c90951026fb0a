"""What is odd about a map is said once, when it is attached, and recorded on the geometry."""

from __future__ import annotations

import numpy as np

from xr_mfaspca._conventions import names
from xr_mfaspca._conventions.cf import DataT
from xr_mfaspca._errors import InputError, collected_warnings, warn
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._math.weights import matrices, shapes
from xr_mfaspca._regions import geometry
from xr_mfaspca._regions.regions import Regions, regions_on


def _inspected(regions: Regions) -> tuple[list[str], Ints]:
    """Return the warning about repairs, if any, and the regions that share no border."""
    space = regions.space(regions.order)
    with collected_warnings() as repairs:
        links = space.borders(0, measure=False)
    alone = matrices.islands(matrices.canonical(links))
    # A map of lakes or towns has few borders, and will be analysed by distances.
    return repairs, regions.order[alone if 2 * alone.size < regions.size else alone[:0]]


def reported(data: DataT) -> DataT:
    """Warn of invalid polygons and of islands, so that the analyses need not do so again."""
    found = geometry.find(data) if geometry.CRS in data.coords else None
    if found is None or len(found.shapes) < 2 or not shapes.is_area(found.shapes).all():
        return data
    try:
        regions = regions_on(data, (found.dim,), found, lambda: None)
        repairs, alone = _inspected(regions)
    except InputError:  # an analysis raises it, if its weights need what is wrong
        return data
    record: dict[str, object] = {}
    for message in repairs:
        warn(message)
        record[geometry.REPORTED_REPAIRS] = message
    if alone.size:
        warn(
            f"{alone.size:,} region(s) have no neighbours (islands): {regions.describe(alone)}. "
            "Weights by shared borders keep them without links; islands='nearest' or 'drop' in an "
            "analysis changes that."
        )
        record[geometry.REPORTED_ISLANDS] = list(map(names.text, regions.labels(np.sort(alone))))
    if not record:
        return data
    noted = data.copy(deep=False)
    noted[geometry.SHAPES].attrs.update(record)
    return noted
