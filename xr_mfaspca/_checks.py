"""Checks of plain arguments, the words that they take, and the size limits."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Literal, TypeAlias

from xr_mfaspca._errors import InputError, InputTypeError, listing, suggestion

# The words that arguments take. Signatures, checks and the command line all read them here.

Islands: TypeAlias = Literal["warn", "raise", "drop", "nearest"]
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
Null: TypeAlias = Literal["permutation", "signs", "gaussian"]


# Checks of plain arguments, and the size limits. Every layer may import this.

MIN_REGIONS = 3
MAX_DENSE_REGIONS = 10_000
MAX_LINKS = MAX_DENSE_REGIONS**2
MAX_RANK = 5_000
MAX_PERMUTATIONS = 10_000_000
MAX_SIMULATED_VALUES = 2**31


class Adaptive(int):
    """A default size: it shrinks to fit short curves, where the same size given by hand fails."""


def integer(name: str, value: object, *, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if value < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {int(value):,}.")
    return int(value)


def number(name: str, value: object, *, zero: bool = False, most: float = math.inf) -> float:
    """Check for a finite number above 0 (or from 0, with `zero`) and up to `most`."""
    wanted = ("at least 0" if zero else "above 0") + (
        f" and at most {most:g}" if most < math.inf else ""
    )
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(f"{name} must be a number {wanted}, not {value!r}.")
    too_large = isinstance(value, int) and abs(value) > sys.float_info.max
    result = math.inf if too_large else float(value)
    if not (math.isfinite(result) and 0 <= result <= most and (zero or result > 0)):
        raise InputError(f"{name} must be a finite number {wanted}, not {value}.")
    return result


def flag(name: str, value: object) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def optional_flag(name: str, value: object) -> bool | None:
    return None if value is None else flag(name, value)


def choice(name: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(
            f"Unknown {name} {value!r}.{suggestion(value, known)} "
            f"Choose one of {listing(known, most=len(known))}."
        )
    return value


def coverage(name: str, value: object) -> float:
    result = number(name, value, most=1)
    if not 0.5 <= result < 1:
        raise InputError(
            f"{name} must be from 0.5 to below 1. For 95% intervals, pass {name}=0.95."
        )
    return result


def level(alpha: object) -> float:
    result = number("alpha", alpha, most=1)
    if result == 1:
        raise InputError("alpha must be below 1. For a test at the 5% level, pass alpha=0.05.")
    return result


def enough_regions(count: int) -> None:
    if count < MIN_REGIONS:
        raise InputError(
            f"At least {MIN_REGIONS} regions with data are needed, but there are {count}. "
            "Add regions, or check that the data are not all missing."
        )


def rank_within_limit(n_regions: int, n_coefficients: int) -> None:
    if min(n_regions - 1, n_coefficients) > MAX_RANK:
        raise InputError(
            f"{n_regions:,} regions with {n_coefficients:,} coefficients exceed the limit of "
            f"{MAX_RANK:,} on the rank. Use a smaller basis, such as "
            "basis=xm.basis.BSpline(n_basis=20), or fewer variables."
        )


def links_within_limit(links: int, remedy: str) -> None:
    if links > MAX_LINKS:
        raise InputError(
            f"These weights would have about {links:,} links, above the limit of "
            f"{MAX_LINKS:,}. {remedy}"
        )
