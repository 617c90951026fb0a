"""The page of `explore`: a map linked to curves, in one HTML file that needs no network."""

from xr_mfaspca._errors import require

require("bokeh", "explore", "explore()")
require("matplotlib", "explore", "explore()")
