"""CF's units of length and angle, in any spelling."""

from __future__ import annotations

import math
import re
from functools import cache
from typing import Any

_USUAL = {"m": (1.0, "m"), "km": (1000.0, "m"), "rad": (1.0, "rad")}
_DEGREES = r"(decimal[_ ]|arc_?|angular_)?deg(rees?)?([_ ]?(n|e|north|east))?|°[ne]?"


@cache
def _registry() -> Any:
    import pint  # slow to load, so the usual spellings do without it

    registry: Any = pint.UnitRegistry()
    registry.define("@alias survey_foot = US_survey_foot = US_survey_feet = ftUS")
    registry.define("@alias foot = international_foot = international_feet")
    return registry


@cache
def _measure(units: str) -> tuple[float, str]:
    """Return the size of `units` in metres or radians, and which of the two; "" for neither."""
    if re.fullmatch(_DEGREES, units, re.IGNORECASE):
        return math.pi / 180, "rad"
    if units in _USUAL:
        return _USUAL[units]
    parts = re.fullmatch(r"(\d[\d.]*(?:[eE][+-]?\d{1,2})?)?[ *]*([^\W\d][\w ]*)", units)
    for spelling in (parts[2], parts[2].lower()) if parts else ():
        assert parts is not None
        try:
            size = _registry().Quantity(float(parts[1] or 1), spelling.replace(" ", "_"))
        except (AttributeError, ValueError):  # pint's UndefinedUnitError is an AttributeError
            continue
        base = size.to_root_units()
        if str(base.units) in ("meter", "radian") and not spelling.isupper():
            return float(base.magnitude), "m" if str(base.units) == "meter" else "rad"
    return 1.0, ""


def metres(units: str) -> float | None:
    size, kind = _measure(units.strip())
    return size if kind == "m" else None


def radians(units: str) -> float | None:
    size, kind = _measure(units.strip())
    return size if kind == "rad" else None
