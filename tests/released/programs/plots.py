"""Each plot takes its released arguments, and returns the same kind of object."""

from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tests.released.inputs import FPCA, case, globe, outbreak, panel, squares


@cache
def _result(kind):
    data = panel().mfaspca
    return {
        "data": panel,
        "fit": lambda: data.fit(**FPCA).mfaspca.test(49, rng=0, keep_null=True),
        "grid": lambda: globe().mfaspca.fit(**FPCA),
        "moran": lambda: data.moran(**FPCA),
        "local": lambda: data.local_moran(**FPCA),
        "zones": lambda: _result("fit").mfaspca.zones(3),
        "correlogram": lambda: data.correlogram(2, **FPCA),
        "compare": lambda: data.compare(["rook", "knn"], **FPCA),
        "rotate": lambda: _result("fit").mfaspca.rotate(2),
        "hotspots": lambda: outbreak().mfaspca.hotspots(rng=0),
        "explain": lambda: data.explain("people", rng=0),
    }[kind]()


def _ax():
    return plt.subplots()[1]


@case(
    call={
        "overview": ("fit", lambda plot: plot.overview()),
        "spectrum": ("fit", lambda plot: plot.spectrum(most=5, test="sequential", alpha=0.1)),
        "scores": ("fit", lambda plot: plot.scores(1, ax=_ax())),
        "several_scores": ("fit", lambda plot: plot.scores([1, -1])),
        "grid_scores": ("grid", lambda plot: plot.scores(mode=1)),
        "eigenfunctions": ("fit", lambda plot: plot.eigenfunctions(1, variable="a", ax=_ax())),
        "reconstruction": ("fit", lambda plot: plot.reconstruction(panel(), regions=["r01"])),
        "null": ("fit", lambda plot: plot.null("omnibus", sign="negative")),
        "variance_moran": ("fit", lambda plot: plot.variance_moran()),
        "moran": ("moran", lambda plot: plot.moran()),
        "clusters": ("local", lambda plot: plot.clusters()),
        "moran_scatter": ("fit", lambda plot: plot.moran_scatter(1, named=2)),
        "zones": ("zones", lambda plot: plot.zones(variable="a")),
        "correlogram": ("correlogram", lambda plot: plot.correlogram()),
        "compare": ("compare", lambda plot: plot.compare()),
        "rotated": ("rotate", lambda plot: plot.overview(projection=None, outline=squares())),
        "departure": ("fit", lambda plot: plot.scores(1, kind="departure", variable="a")),
        "hotspots": ("hotspots", lambda plot: plot.hotspots(strength=True)),
        "effects": ("explain", lambda plot: plot.effects("people", variable="a")),
        "data": ("data", lambda plot: plot.data("queen")),
    }
)
def returns(call):
    kind, draw = call
    drawn = draw(_result(kind).mfaspca.plot)
    plt.close("all")
    return {"figure": isinstance(drawn, Figure), "axes": isinstance(drawn, Axes)}


@case(kind=["fit", "grid", "moran", "local", "zones", "rotate", "hotspots", "explain", "compare"])
def page(kind):
    _result(kind).mfaspca.explore().save("page.html")
    return "<html" in Path("page.html").read_text()


@case()
def page_options():
    shown = _result("fit").mfaspca.explore(
        panel(), variable="a", projection=None, outline=squares(), megabytes=5
    )
    return isinstance(shown._repr_html_(), str)
