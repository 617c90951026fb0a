"""The one figure that shows a whole result. The description of each kind names its function."""

from __future__ import annotations

import importlib

import xarray as xr
from matplotlib.figure import Figure

from xr_mfaspca._errors import InputError
from xr_mfaspca._plots import canvas
from xr_mfaspca._plots.maps.basemap import Outline, Projection
from xr_mfaspca._results.findings import findings_of
from xr_mfaspca._results.kinds import kind_of
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.wording import counted

_MAX_NOTES = 3
_LETTERS_PER_INCH = 12.5
_INCHES_PER_LINE = 0.17


def overview(
    result: xr.Dataset, *, projection: Projection = "auto", outline: Outline = None
) -> Figure:
    """Call the kind's function. That of a regional kind also takes `projection` and `outline`."""
    reader = ResultReader.of(result)
    module, name = kind_of(reader).overview.split(".")
    draw = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    if kind_of(reader).regional:
        figure = draw(result, projection=projection, outline=outline).figure
    elif outline is None and projection in ("auto", None):
        figure = draw(result).figure
    else:
        raise InputError(
            f"The overview of {reader.kind}() has no map. Leave out projection= and outline=."
        )
    _add_findings(figure, reader)
    return figure


def _add_findings(figure: Figure, reader: ResultReader) -> None:
    """Put the title, the answer and the notes above the panels, in room that is added for them."""
    found = findings_of(reader)
    notes = [f"Note: {note}" for note in found.notes[:_MAX_NOTES]]
    if found.notes[_MAX_NOTES:]:
        notes.append(
            f"The printed result has {counted(len(found.notes) - _MAX_NOTES, 'more note')}."
        )
    width, height = figure.get_size_inches()
    paragraphs = [found.title, *found.sentences[:1], figure.get_suptitle(), *notes]
    text = "\n".join(
        canvas.escape_label(paragraph, int(_LETTERS_PER_INCH * width))
        for paragraph in paragraphs
        if paragraph
    )
    figure.suptitle(text, x=0.01, ha="left", fontsize="medium")
    figure.set_figheight(height + _INCHES_PER_LINE * text.count("\n"))
