"""The page's Bokeh figures, still empty. page.js finds their parts by name, and fills them."""

from __future__ import annotations

from typing import Any

from bokeh import models
from bokeh.embed import json_item
from bokeh.models.annotations import Span
from bokeh.plotting import figure

from xr_mfaspca._plots.canvas import GREY, MISSING

# Some releases of Bokeh put the values of a tooltip in the page as HTML, so page.js draws its own.
_ANNOUNCE = """
const source = cb_data.source ?? cb_data.renderer.data_source
window.dispatchEvent(new CustomEvent(event, {detail: [source, source.inspected.indices.at(-1)]}))
"""
_TICK = """
const size = Math.max(...ticks.map(Math.abs))
const notation = size >= 1e7 || size < 1e-4 ? "scientific" : "standard"
const value = Math.abs(tick) < 1e-10 * size ? 0 : tick
return value.toLocaleString("en", {maximumSignificantDigits: 8, notation})
"""
_LINES = ("xs", "ys", "colour", "width", "name")


def _source(name: str, *columns: str) -> Any:
    return models.ColumnDataSource({column: [] for column in columns}, name=name)


def _announce(event: str) -> Any:
    return models.CustomJS(args={"event": event}, code=_ANNOUNCE, module=False)


def _hover(drawn: Any) -> Any:
    callback = _announce("hover")
    return models.HoverTool(renderers=[drawn], tooltips=None, callback=callback, visible=False)


def _figure(tools: str) -> Any:
    plot = figure(
        sizing_mode="stretch_both",
        x_range=models.Range1d(start=0, end=1),
        y_range=models.Range1d(start=0, end=1),
        tools=tools,
        toolbar_location="right",
        outline_line_color=None,
    )
    plot.toolbar.update(logo=None, autohide=True)
    return plot


def _map(count: int, *, points: bool, borders: bool) -> Any:
    plot = _figure("pan,reset")
    plot.update(toolbar_inner=True, min_border=0)
    plot.axis.visible = plot.grid.visible = False
    colours = models.LinearColorMapper(palette=[MISSING], nan_color=MISSING, name="colours")
    fill = {"field": "value", "transform": colours}
    regions = _source("regions", "xs", "ys", "value", "name")
    # On the overlay, a new choice does not make Bokeh draw the whole map again.
    chosen = {"source": _source("chosen", *_LINES), "level": "overlay"}
    style: dict[str, Any] = {"line_color": "colour", "line_width": "width", **chosen}
    if points:
        size = min(14, max(4, 400 / count**0.5))
        edge = GREY if count <= 2000 else None
        drawn = plot.scatter(
            "xs", "ys", source=regions, size=size, fill_color=fill, line_color=edge
        )
        plot.scatter("xs", "ys", size=size + 3, fill_color=None, **style)
    else:
        # A thin edge in the cell's own colour hides the seams between cells.
        edges = {"line_color": GREY if borders else fill, "line_width": 0.5 if count < 500 else 0.2}
        edges["line_width"] = edges["line_width"] if borders else 1
        drawn = plot.multi_polygons("xs", "ys", source=regions, fill_color=fill, **edges)
        plot.multi_polygons("xs", "ys", fill_color=None, line_join="round", **style)
    drawn.update(name="drawn", selection_glyph=None, nonselection_glyph=None, muted_glyph=None)
    plot.multi_line("xs", "ys", source=_source("outline", "xs", "ys"), color="#222222", width=0.7)
    plot.scatter("x", "y", source=_source("places", "x", "y"), color="#222222", size=3)
    zoom = models.WheelZoomTool(maintain_focus=False)
    plot.add_tools(
        zoom,
        models.TapTool(
            renderers=[drawn], behavior="inspect", callback=_announce("pick"), visible=False
        ),
        _hover(drawn),
    )
    plot.toolbar.active_scroll = zoom
    return plot


def _chart() -> Any:
    plot = _figure("xpan,xwheel_zoom,box_zoom,reset")
    plot.update(min_border_left=62)
    plot.yaxis.formatter = models.CustomJSTickFormatter(code=_TICK)
    plot.xgrid.visible, plot.axis.minor_tick_line_color = False, None
    lines = plot.multi_line(
        "xs", "ys", source=_source("lines", *_LINES), line_color="colour", line_width="width"
    )
    dots = _source("dots", "x", "y", "colour", "size")
    plot.scatter("x", "y", source=dots, color="colour", size="size")
    plot.add_layout(Span(dimension="height", line_dash="dotted", name="cursor"))
    plot.add_tools(_hover(lines))
    return plot


def figures(count: int, *, points: bool, borders: bool) -> dict[str, Any]:
    """Return the figures as JSON, by the id of the element that each goes in."""
    plots = {
        "map": _map(count, points=points, borders=borders),
        "curves": _chart(),
        "lines": _chart(),
    }
    return {name: json_item(plot) for name, plot in plots.items()}
