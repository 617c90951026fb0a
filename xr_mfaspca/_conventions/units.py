"""Units as UDUNITS defines them for CF: the size of lengths and angles, and products of units."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from functools import cache
from typing import Any

_COMMON_UNITS = {"m": (1.0, "m"), "km": (1000.0, "m"), "rad": (1.0, "rad")}


_DEGREES = r"(decimal[_ ]|arc_?|angular_)?deg(rees?)?([_ ]?(n|e|t|north|east|true))?|°[ne]?"


_REVERSED_DEGREES = r"deg(rees?)?[_ ]?(w|s|west|south)|°[ws]"


_NUMBER = r"\d[\d.]*(?:[eE][+-]?\d{1,2})?"


_SURVEY_FOOT = 1200 / 3937


# The names in UDUNITS' database that pint lacks, or defines otherwise.
_UDUNITS = {
    "nmile": (1852.0, "m"),
    "mil": (2.54e-5, "m"),
    "us_survey_yard": (3 * _SURVEY_FOOT, "m"),
    "us_survey_mile": (5280 * _SURVEY_FOOT, "m"),
    "printers_point": (3.514598e-4, "m"),
    "printers_pica": (12 * 3.514598e-4, "m"),
    "pica": (12 * 3.514598e-4, "m"),
    "barleycorn": (0.0254 / 3, "m"),
    "arpentlin": (191.835 * 0.3048, "m"),
    "rotation": (2 * math.pi, "rad"),
    **dict.fromkeys("'′", (math.pi / 180 / 60, "rad")),
    **dict.fromkeys('"″', (math.pi / 180 / 3600, "rad")),
}


@cache
def _registry() -> Any:
    import pint  # slow to load, so the usual spellings do without it

    registry: Any = pint.UnitRegistry()
    registry.define("@alias survey_foot = US_survey_foot = US_survey_feet = ftUS")
    registry.define("@alias foot = international_foot = international_feet")
    return registry


def _named_unit(name: str) -> tuple[float, str]:
    """Return the size of a unit in metres or radians, and "m" or "rad"; "" if it is neither."""
    if re.fullmatch(_DEGREES, name, re.IGNORECASE):
        return math.pi / 180, "rad"
    if re.fullmatch(_REVERSED_DEGREES, name, re.IGNORECASE):
        return -math.pi / 180, "rad"
    name = name.replace(" ", "_")
    if known := _COMMON_UNITS.get(name) or _UDUNITS.get(name.lower().removesuffix("s")):
        return known
    if name in ("NM", "Nm"):  # meant as nautical miles, but in lower case they are nanometres
        return 1.0, ""
    for spelling in (name, name.lower()):
        try:
            base = _registry().Quantity(1.0, spelling).to_root_units()
        except (AttributeError, ValueError):  # pint's UndefinedUnitError is an AttributeError
            continue
        if str(base.units) in ("meter", "radian") and not spelling.isupper():
            return float(base.magnitude), "m" if str(base.units) == "meter" else "rad"
    return 1.0, ""


@cache
def _parse_units(units: str) -> tuple[float, str]:
    """Like `_named_unit`, for units that may have a factor, such as "100 km"."""
    name = r"[^\W\d][\w ]*?|°[NESWnesw]?|['′\"″]"
    parts = re.fullmatch(rf"({_NUMBER})?[ *]*({name})(?: *([*/]) *({_NUMBER}))?", units)
    if parts is None:
        return 1.0, ""
    size, kind = _named_unit(parts[2])
    try:
        factor = float(parts[1] or 1) * float(parts[4] or 1) ** (-1 if parts[3] == "/" else 1)
    except (ValueError, ZeroDivisionError):
        return 1.0, ""
    return size * factor, kind


def size_in_metres(units: str) -> float | None:
    """Return the length of one of these units in metres, or None if they are not a length."""
    size, kind = _parse_units(units.strip())
    return size if kind == "m" else None


def size_in_radians(units: str) -> float | None:
    """Return the size of one of these units in radians, or None if they are not an angle."""
    size, kind = _parse_units(units.strip())
    return size if kind == "rad" else None


def product(factors: Iterable[tuple[str, int]]) -> str:
    """Multiply powers of units, as in "K2 day". Return "" if one of the units is unknown."""
    used = [(units.strip(), power) for units, power in factors if power and units.strip() != "1"]
    words = []
    for units, power in used:
        if not units:
            return ""
        # xarray may read numbers in "days" as durations, but leaves those in "day" alone.
        units = re.sub(r"^(day|hour|minute|\w*second)s( since .*)?$", r"\1", units)
        if not units.isalpha() and (power != 1 or len(used) > 1):
            units = f"({units})"
        words.append(units if power == 1 else f"{units}{power}")
    return " ".join(words) or "1"
