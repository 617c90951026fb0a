"""Tables for reading give a label once for a block of rows. This gives it to each row."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xr_mfaspca._errors import quote
from xr_mfaspca._tables.columns import Column, Table
from xr_mfaspca._tables.log import Log


def _carried_down(table: Table, log: Log) -> Table:
    """Fill in leading columns that give a label only on the first row of its block.

    Merged cells leave these when they are saved as text. The witness is the next column, which
    starts again at each label.
    """
    columns = list(table.columns)
    full = next((at for at, item in enumerate(columns[:5]) if not item.blank.any()), 0)
    for at, column in enumerate(columns[:full]):
        starts, inner = ~column.blank, columns[full].codes
        if not starts[0] or starts.sum() < 2 or starts.mean() > 0.5:
            continue
        restarts = (inner[starts] == inner[0]).mean() >= 0.8 or (
            np.diff(inner, prepend=inner.max())[starts] < 0
        ).all()
        if restarts and (starts[1:] & starts[:-1]).sum() <= starts.sum() // 10:
            above = np.flatnonzero(starts)[starts.cumsum() - 1]
            columns[at] = replace(column.take(above), lines=column.lines)
            log.note(f"Each label in {quote(column.name)} also holds for the empty cells below it.")
    return replace(table, columns=tuple(columns))


def _with_sections(table: Table, log: Log) -> Table:
    """Make a column of subtitles, which have rows of their own.

    The witness is that the same labels come again under each subtitle.
    """
    first, *others = table.columns
    if (
        not others
        or table.called("section")
        or any(item.take(np.arange(1)).texts[0] for item in others)
    ):
        return table
    titles = np.all([item.blank for item in others], axis=0)
    if titles.sum() < 2 or titles.mean() > 0.4:
        return table
    body = table.take(~titles)
    if 2 * body.columns[0].labels.size > body.lines.size:
        return table
    above = np.flatnonzero(titles)[titles.cumsum() - 1][~titles]
    log.note(f"The subtitles, such as {quote(first.texts[0])}, became the column 'section'.")
    return replace(body, columns=(*body.columns, Column("section", first.cells[above], body.lines)))


def with_block_labels(table: Table, log: Log) -> Table:
    return _carried_down(_with_sections(table, log), log)
