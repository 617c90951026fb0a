"""The page itself: the report in words around the figures, as one HTML document."""

from __future__ import annotations

import base64
import html
import io
import os
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from bokeh import models
from bokeh.embed import json_item
from bokeh.models.annotations import Span
from bokeh.plotting import figure
from bokeh.resources import Resources

from xr_mfaspca import _checks, _writer
from xr_mfaspca._errors import InputError
from xr_mfaspca._explore import contents, payload
from xr_mfaspca._explore.contents import as_json
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.canvas import GREY, MISSING
from xr_mfaspca._plots.maps.basemap import Outline, Projection
from xr_mfaspca._plots.overview import overview
from xr_mfaspca._results import findings
from xr_mfaspca._results.kinds import kind_of
from xr_mfaspca._results.reader import ResultReader

# The page's Bokeh figures, still empty. page.js finds their parts by name, and fills them.

# Some releases of Bokeh put the values of a tooltip in the page as HTML, so page.js draws its own.
_ANNOUNCE = """
const source = cb_data.source ?? cb_data.renderer.data_source
const detail = [source, source.inspected.indices.at(-1), cb_data.geometry?.x]
window.dispatchEvent(new CustomEvent(event, {detail}))
"""
_TICK = """
const size = Math.max(...ticks.map(Math.abs))
const notation = size >= 1e13 || size < 1e-4 ? "scientific" : "standard"
const value = Math.abs(tick) < 1e-10 * size ? 0 : tick
return value.toLocaleString("en", {maximumSignificantDigits: 12, notation})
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
    plot = _figure("pan,zoom_in,zoom_out,reset")
    plot.update(toolbar_location="above", min_border=0)
    plot.toolbar.autohide = False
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
    zoom = models.WheelZoomTool(maintain_focus=False, modifiers="ctrl")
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
    plot = _figure("box_zoom,xpan,reset")
    plot.update(min_border_left=62)
    plot.toolbar.active_drag = None  # so that a swipe scrolls the page
    plot.yaxis.formatter = models.CustomJSTickFormatter(code=_TICK)
    plot.xgrid.visible, plot.axis.minor_tick_line_color = False, None
    source = _source("lines", *_LINES, "dash")
    lines = plot.multi_line(
        "xs", "ys", source=source, line_color="colour", line_width="width", line_dash="dash"
    )
    dots = _source("dots", "x", "y", "colour", "fill", "size")
    plot.scatter("x", "y", source=dots, line_color="colour", fill_color="fill", size="size")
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


# The page itself: the report in words around the figures, as one HTML document.

_SMALLEST, _LARGEST = 4, 1e15  # MB
_RESERVE = 150_000  # bytes for the figures, the report's words and the series' names
_ON_FRAME_LOAD = (  # hide the findings above the frame, and follow the height of its content
    "this.previousElementSibling.hidden = true; const body = this.contentDocument.body; "
    "new this.contentWindow.ResizeObserver("
    "() => this.style.height = body.offsetHeight + 40 + 'px').observe(body)"
)


class Page:
    """The page of `explore`. A notebook shows it, and :meth:`save` writes it to a file."""

    def __init__(self, text: str, stated: findings.Findings) -> None:
        self._text, self._findings = text, stated

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page as one HTML file, which needs no network and no Python.

        An earlier page at `path` is replaced once the new one is whole. Any other file is refused.
        """
        if Path(path).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"A browser would not open {path}. End the name in .html.")
        with _writer.replacing(Path(path), _writer.other_data_in_page) as new:
            new.write_bytes(self._text.encode())

    def __repr__(self) -> str:
        size = len(self._text.encode()) / 1e6
        advice = f'A page of {size:.1f} MB. Show it in a notebook, or use .save("report.html").'
        return "\n".join([*findings.findings_as_text(self._findings), "", advice])

    def _repr_html_(self) -> str:
        """An untrusted notebook removes the frame, and then shows the findings before it."""
        source = self._text.replace("&", "&amp;").replace("'", "&#39;")
        return (
            f"<div><div><strong>{html.escape(self._findings.title)}</strong>"
            f"<ul>{findings.findings_as_html(self._findings)}</ul>"
            "<p>To see the map, trust this notebook or run the cell again.</p></div>"
            '<iframe title="xr-mfaspca" style="width: 100%; height: 900px; border: 0" '
            f"onload=\"{_ON_FRAME_LOAD}\" srcdoc='{source}'></iframe></div>"
        )


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _items(lines: list[str]) -> str:
    return "".join(f"<li>{html.escape(canvas.sentence(line))}</li>" for line in lines)


def _table(reader: ResultReader) -> str:
    table, left_out = findings.strongest_rows(reader, 30)
    return findings.table_as_html(table) + (f"<p>{left_out}.</p>" if left_out else "")


def _picture(result: xr.Dataset, projection: Projection, outline: Outline) -> str:
    """Return the overview as an image, for a result that has no map."""
    with plt.ioff():
        figure, image = overview(result, projection=projection, outline=outline), io.BytesIO()
    try:
        figure.savefig(image, format="png", dpi=130)
    finally:
        plt.close(figure)
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="The overview of the result" src="data:image/png;base64,{source}">'


def explore(
    result: xr.Dataset,
    data: Any,
    *,
    variable: object,
    projection: Projection,
    outline: Outline,
    megabytes: float,
) -> Page:
    reader, megabytes = (
        ResultReader.of(result),
        _checks.number("megabytes", megabytes, most=_LARGEST),
    )
    if megabytes < _SMALLEST:
        raise InputError(f"A page needs room for Bokeh's code. Pass megabytes={_SMALLEST} or more.")
    for dim in reader.layout.axes:
        if kind_of(reader).regional and dim in result.coords and dim not in result.dims:
            raise InputError(
                f"The result was cut to a single {dim}, which removed that dimension. Select "
                f"with a list instead: .sel({dim}=[...])."
            )
    stated, notes = findings.findings_of(reader), list[str]()
    if kind_of(reader).regional:
        code = [*Resources("inline", components=["bokeh"], log_level="warn").js_raw]
        code.append(_asset("page.js"))
        room = (
            megabytes * 1e6
            - sum(len(each.encode()) for each in code)
            - _RESERVE
            - len(repr(stated))
        )
        shown = getattr(contents, kind_of(reader).page)(reader)
        found, notes = payload.gather(
            reader, shown, data, variable, projection, outline, megabytes, room
        )
        found["figures"] = figures(
            len(found["names"]), points="points" in found["map"], borders=found["map"]["borders"]
        )
        view = _asset("view.html")
        scripts = f'<script type="application/json" id="payload">{as_json(found)}</script>'
        scripts += "".join(f"<script>{each}</script>" for each in code)
    elif data is not None or variable is not None:
        raise InputError(
            f"The result of {reader.kind}() has no map, so its page shows no region's curve. "
            "Leave out data and variable=."
        )
    else:
        view, scripts = _picture(result, projection, outline), ""
    about = " ".join(["About this page:", *notes]) if notes else ""
    return Page(
        Template(_asset("page.html")).substitute(
            title=html.escape(stated.title),
            style=_asset("page.css"),
            findings=findings.findings_as_html(stated),
            view=view,
            notes=html.escape(about),
            table=_table(reader),
            settings=_items(findings.settings(reader)),
            source=html.escape(str(result.attrs.get("source", "xr-mfaspca"))),
            scripts=scripts,
        ),
        stated,
    )
