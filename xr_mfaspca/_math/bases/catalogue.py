"""The bases by name."""

from __future__ import annotations

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputTypeError
from xr_mfaspca._math.bases.auto import Auto
from xr_mfaspca._math.bases.base import Basis
from xr_mfaspca._math.bases.bspline import BSpline
from xr_mfaspca._math.bases.fourier import Fourier
from xr_mfaspca._math.bases.fpca import FPCA
from xr_mfaspca._math.bases.pace import PACE
from xr_mfaspca._math.bases.unsmoothed import Unsmoothed

BASES: dict[str, Basis] = {
    "auto": Auto(),
    "fpca": FPCA(),
    "pace": PACE(),
    "bspline": BSpline(),
    "fourier": Fourier(),
}


def resolve(basis: object) -> Basis:
    """Return the basis that a user's `basis` argument stands for."""
    if basis is None:
        return Unsmoothed()
    if isinstance(basis, str):
        return BASES[_checks.choice("basis", basis, BASES)]
    if isinstance(basis, Basis):
        return basis
    raise InputTypeError(
        f"basis must be a name such as 'auto', a spec such as xm.basis.BSpline(n_basis=10), or "
        f"None for no smoothing, not {basis!r}."
    )
