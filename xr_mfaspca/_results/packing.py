"""A fit's weights and fitted steps, as flat arrays that a file can hold."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xr_mfaspca._math.arrays import Floats, Ints, NamedArrays, Sparse
from xr_mfaspca._math.weights.matrices import from_links

LINKS = ("link_from", "link_to", "link_weight")


def pack_links(raw: Sparse, numbers: Ints) -> dict[str, xr.Variable]:
    """`numbers` is the `region_index` of each row of `raw`."""
    links, numbers = raw.tocoo(), numbers.astype(np.int32)
    return {
        "link_from": xr.Variable("link", numbers[links.row]),
        "link_to": xr.Variable("link", numbers[links.col]),
        "link_weight": xr.Variable("link", links.data),
    }


def unpack_links(result: xr.Dataset, numbers: Ints) -> Sparse:
    ends, weights = [result[name].values for name in LINKS[:2]], result[LINKS[2]].values
    if not weights.size or not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError("some of its link weights are missing, or not positive numbers")
    if not all(np.isin(end, numbers).all() for end in ends):
        raise ValueError("some of its links lead to regions that it does not have")
    focal, neighbor = (np.searchsorted(numbers, end) for end in ends)
    return from_links(focal, neighbor, weights, numbers.size)


def pack_arrays(variables: Sequence[NamedArrays]) -> tuple[xr.Variable, list[dict[str, list[int]]]]:
    """Return one buffer, and per variable the offset and shape of each of its arrays."""
    offsets: dict[bytes, int] = {}  # variables on one domain often share their splines
    places, end = [], 0
    for arrays in variables:
        place = {}
        for name, array in arrays.items():
            content = array.astype(np.float64).tobytes()
            if content not in offsets:
                offsets[content], end = end, end + array.size
            place[name] = [offsets[content], *array.shape]
        places.append(place)
    return xr.Variable("basis_value", np.frombuffer(bytearray().join(offsets))), places


def unpack_arrays(buffer: Floats, place: dict[str, list[int]]) -> NamedArrays:
    return {
        name: buffer[offset : offset + math.prod(shape)].reshape(shape)
        for name, (offset, *shape) in place.items()
    }
