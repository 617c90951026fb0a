"""Finds where today's outcome of a case differs from a release's. Additions do not count."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

REFUSAL = "refusal"
ROUND_OFF = 1e-7  # as a share of an array's largest value
ROUND_OFF_SINGLE = 1e-5  # the same, for 32-bit floats
ZERO = 1e-12  # the inputs are of order 1, so smaller results are round-off themselves
# The order in this array belongs to the format. The topic "saved" checks that old ones are read.
PACKED = "basis_values"


class Difference(NamedTuple):
    release: str
    case: str
    value: str
    detail: str


def _change(old, new):
    """Describe how two arrays differ, or return None."""
    old, new = np.asarray(old), np.asarray(new)
    if (old.shape, old.dtype, old.tobytes()) == (new.shape, new.dtype, new.tobytes()):
        return None
    if old.shape != new.shape:
        return f"shape {old.shape} is now {new.shape}"
    numeric = old.dtype.kind in "biuf", new.dtype.kind in "biuf"
    if numeric[0] != numeric[1]:
        return f"type {old.dtype} is now {new.dtype}"
    if numeric[0]:
        share = ROUND_OFF_SINGLE if old.dtype == np.float32 else ROUND_OFF
        largest = np.abs(old[np.isfinite(old)].astype(float)).max(initial=0)
        tolerance = max(share * largest, ZERO) if old.dtype.kind == "f" else 0
        differs = ~np.isclose(new, old, rtol=0, atol=tolerance, equal_nan=True)
        if old.dtype.kind != "f":
            differs = new != old  # seeds are too large to compare as floats
    else:
        differs = new != old
    if not differs.any():
        return None
    first = np.flatnonzero(differs)[0]
    example = f"{old.flat[first]!s:.80} is now {new.flat[first]!s:.80}"
    return example if old.size == 1 else f"{differs.sum()} of {old.size} differ; {example}"


def differences(release, case, old, new):
    """An outcome is a dict of arrays, or the text of an error."""
    if isinstance(new, str):
        yield Difference(release, case, REFUSAL, new)
        return
    for name, values in old.items():
        if name.endswith(PACKED) and name in new:
            continue
        if detail := _change(values, new[name]) if name in new else "is lost":
            yield Difference(release, case, name, detail)


def report(found, *, every, label="BROKEN"):
    for (release, case), group in groupby(found, lambda item: item[:2]):
        items = list(group)
        yield f"{label} since {release}: {case}"
        for item in items if every else items[:1]:
            yield f"    {item.value}: {item.detail}"
        if not every and len(items) > 1:
            yield f"    also {', '.join(item.value for item in items[1:]):.200}"
