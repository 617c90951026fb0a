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
from bokeh.resources import Resources

from xr_mfaspca import _checks, _writer
from xr_mfaspca._errors import InputError
from xr_mfaspca._explore import contents, figures, payload
from xr_mfaspca._explore.packing import as_json
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.basemap import Outline, Projection
from xr_mfaspca._plots.overview import overview
from xr_mfaspca._results import report
from xr_mfaspca._results.kinds.fit import RANK_TESTS
from xr_mfaspca._results.reader import ResultReader

_SMALLEST, _LARGEST = 4, 1e15  # MB
_RESERVE = 150_000  # bytes for the figures, the report's words and the series' names
_GROW_TO_FIT = "this.style.height = this.contentDocument.body.offsetHeight + 40 + 'px'"


class Page:
    """The page of `explore`. A notebook shows it, and :meth:`save` writes it to a file."""

    def __init__(self, text: str) -> None:
        self._text = text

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
        return f'A page of {size:.1f} MB. Show it in a notebook, or use .save("report.html").'

    def _repr_html_(self) -> str:
        source = self._text.replace("&", "&amp;").replace("'", "&#39;")
        return (
            '<iframe title="xr-mfaspca" style="width: 100%; height: 900px; border: 0" '
            f"onload=\"{_GROW_TO_FIT}\" srcdoc='{source}'></iframe>"
        )


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _items(lines: list[str]) -> str:
    return "".join(f"<li>{html.escape(canvas.sentence(line))}</li>" for line in lines)


def _table(reader: ResultReader) -> str:
    kind = reader.description
    table = kind.report_table(reader)
    shown = kind.report_rows(table, 30) if len(table) > 30 else table
    shown = report.with_text_labels(shown).drop(columns=list(RANK_TESTS), errors="ignore")
    rest = f"<p>{len(shown)} of {len(table):,} rows. <code>summary()</code> has them all.</p>"
    text = shown.to_html(float_format="{:.4g}".format, border=0, na_rep="")
    return text + rest * (len(shown) < len(table))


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
    findings, notes = reader.description.findings(reader), list[str]()
    if reader.description.regional:
        code = [*Resources("inline", components=["bokeh"], log_level="warn").js_raw]
        code.append(_asset("page.js"))
        room = megabytes * 1e6 - sum(len(each.encode()) for each in code) - _RESERVE
        shown = getattr(contents, reader.description.page)(reader)
        findings += shown.findings
        found, notes = payload.gather(
            reader, shown, data, variable, projection, outline, megabytes, room
        )
        found["figures"] = figures.figures(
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
            title=html.escape(report.heading(reader)),
            style=_asset("page.css"),
            findings=_items(findings),
            view=view,
            notes=html.escape(about),
            table=_table(reader),
            settings=_items(report.settings(reader)),
            source=html.escape(str(result.attrs.get("source", "xr-mfaspca"))),
            scripts=scripts,
        )
    )
