"""The public value for `anomalies=`. It imports nothing heavy, since the package exports it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputTypeError

Kind: TypeAlias = Literal["mean", "seasonal", "diurnal", "trend"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True, init=False, repr=False)
class Anomalies:
    """A value for ``anomalies=`` that also gives a base period, or standardizes.

    Parameters
    ----------
    *kinds : "mean", "seasonal", "diurnal" or "trend"
        What to remove from each region. Every kind removes the mean, which is the default.
    base : (first, last), optional
        The period to fit on, with both ends included, such as ``("1961", "1990")``. Give years
        or ISO dates in any calendar, or numbers if `t` is a number. None leaves an end open.
        On decimal years, an end of 2002 includes that whole year, and 2002.0 only its start.
        Values that the period says nothing about become gaps, with a warning.
    standardize : bool
        Divide each region's anomalies by their standard deviation in the base period. A region
        that does not vary is left out, with a warning.

    Examples
    --------
    >>> import xr_mfaspca as xm
    >>> xm.Anomalies("seasonal", base=("1961", "1990"), standardize=True)
    Anomalies('seasonal', base=('1961', '1990'), standardize=True)
    """

    kinds: tuple[Kind, ...]
    base: tuple[Any, Any] | None
    standardize: bool

    def __init__(
        self, *kinds: Kind, base: tuple[Any, Any] | slice | None = None, standardize: bool = False
    ) -> None:
        chosen = {_checks.choice("anomalies", kind, KINDS) for kind in kinds} or {"mean"}
        if isinstance(base, slice) and base.step is None:
            base = (base.start, base.stop)
        if base is not None and not (isinstance(base, tuple | list) and len(base) == 2):
            raise InputTypeError(
                f"base must be a first and a last point, such as ('1961', '1990'), not {base!r}."
            )
        object.__setattr__(self, "kinds", tuple(kind for kind in KINDS if kind in chosen))
        object.__setattr__(self, "base", None if base is None else tuple(base))
        object.__setattr__(self, "standardize", _checks.flag("standardize", standardize))

    def __repr__(self) -> str:
        words = list(map(repr, self.kinds))
        if self.base is not None:
            words.append(f"base={self.base!r}")
        if self.standardize:
            words.append("standardize=True")
        return f"Anomalies({', '.join(words)})"

    def __str__(self) -> str:
        words: list[str] = [*self.kinds]
        if self.base is not None:
            first, last = self.base
            first = "the start" if first is None else first
            last = "the end" if last is None else last
            words.append(f"base {first} to {last}")
        if self.standardize:
            words.append("standardized")
        return ", ".join(words)


def checked_anomalies(given: object) -> Anomalies | None:
    if given is None or isinstance(given, Anomalies):
        return given
    kinds: Any = (given,) if isinstance(given, str) else given
    if not isinstance(kinds, tuple | list):
        raise InputTypeError(
            "anomalies must be 'mean', 'seasonal', 'diurnal', 'trend', a tuple of them or an "
            f"xm.Anomalies, not {given!r}."
        )
    return Anomalies(*kinds) if kinds else None
