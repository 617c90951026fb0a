"""The drawing behind `.mfaspca.plot`. Nothing here loads until a plot is asked for."""

from xr_mfaspca._errors import require

require("matplotlib.pyplot", "plot", "Plotting")
