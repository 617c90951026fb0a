"""Facts by topic, shown as text in a terminal and as HTML in a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping, Sequence

from xr_mfaspca._errors import printable

CALL = "Read again"  # the topic whose lines are code


class Description:
    """How data are read. Print it, or let a notebook show it.

    Attributes
    ----------
    facts : dict of str to list of str
        The lines of plain text under each topic.
    """

    def __init__(self, facts: Mapping[str, Sequence[str]]) -> None:
        self.facts = {topic: list(map(printable, lines)) for topic, lines in facts.items() if lines}

    def __repr__(self) -> str:
        margin, rows = 2 + max(map(len, self.facts), default=0), []
        for topic, lines in self.facts.items():
            wrapped = [
                part
                for line in lines
                for part in (
                    [line]
                    if topic == CALL
                    else textwrap.wrap(
                        line, 100 - margin, subsequent_indent="  ", break_on_hyphens=False
                    )
                )
            ]
            rows += [f"{'' if k else topic:{margin}}{part}" for k, part in enumerate(wrapped)]
        return "\n".join(rows)

    def _repr_html_(self) -> str:
        # The class names keep MathJax from reading the dollar signs in labels as mathematics.
        rows, style = [], 'style="text-align:left;vertical-align:top"'
        for topic, lines in self.facts.items():
            escaped = list(map(html.escape, lines))
            cell = "<pre>{}</pre>".format("\n".join(escaped)) if topic == CALL else ""
            rows.append(
                f"<tr><th {style}>{html.escape(topic)}</th>"
                f"<td {style}>{cell or '<br>'.join(escaped)}</td></tr>"
            )
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
