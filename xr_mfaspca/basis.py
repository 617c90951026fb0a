"""Specs for the `basis` argument. Each is frozen, and takes keywords only."""

from xr_mfaspca._math.bases.auto import Auto
from xr_mfaspca._math.bases.bspline import BSpline
from xr_mfaspca._math.bases.fourier import Fourier
from xr_mfaspca._math.bases.fpca import FPCA
from xr_mfaspca._math.bases.pace import PACE

__all__ = ["FPCA", "PACE", "Auto", "BSpline", "Fourier"]
