"""The one parser of labels along `t`: in a coordinate, a column or a table's headers.

Labels are read as a set. 2005/06 alone could be June, but beside 2012/13 it is a fiscal year.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._conventions import dates
from xr_mfaspca._conventions.names import text

_FOOTNOTE = re.compile(
    r"(?:[*†‡§#¹²³⁴⁵⁶⁷⁸⁹⁰ᵃᵇᶜᵈᵉᵖʳ]+|\([\w .,]{1,14}\)|\[[\w .,]{1,14}\]|(?<=\s)\d{1,2}[/)]"
    r"|(?<=\d{4})\s?[a-gprs]|(?<=\d\s)[a-gprs]|(?<=\d{4})\s?(?:est|prov|prel)\.?)$",
    re.IGNORECASE,
)
_N = r"(\d+(?:\.\d+)?)"
_AGE_WORDS = re.compile(
    r"\b(aged?s?|years?( old| of age)?|yrs?|ans?|años?|anos?|anni|jahre?n?|jaar|år)\b"
    r"|(?<=\d)(y|yrs?)\b|^de\b"
)
_GROUPS = {
    "range": rf"y?{_N} ?(?:-|–|—|to|t|_|a|à|bis|bis unter|tot|till) ?y?{_N}",
    "below": rf"(?:<|under|below|less than|y_lt|lt|unter|moins de|menos de) ?{_N}",
    "upto": rf"(?:<=|≤|up to|y_le) ?{_N}",
    "from": rf"(?:>=|≥|y_ge|ge) ?{_N}|{_N} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up)"
    r"|(?:et|ou) plus|[yo] más|(?:e|ou) mais|e più|und (?:mehr|älter)|of ouder)",
    "above": rf"(?:>|over|above|y_gt) ?{_N}",
    "one": rf"y?{_N}",
}


class Points(NamedTuple):
    values: NDArray[Any]  # numbers, or datetime64
    kind: str

    @property
    def plain(self) -> bool:
        """Whether the labels are just numbers or dates, and so say no more than `values`."""
        return self.kind in ("numbers", "dates")


def _plain_numbers(words: Sequence[str]) -> NDArray[Any] | None:
    try:
        return None if any("_" in word for word in words) else np.array(list(map(float, words)))
    except ValueError:
        return None


def _fiscal_years(words: Sequence[str]) -> NDArray[Any] | None:
    years = []
    for word in words:
        found = re.fullmatch(r"(?:fy ?)?([12]\d{3})(?: ?[-/–_] ?(\d{4}|\d\d))?", word.lower())
        if not found or (found[2] and not str(int(found[1]) + 1).endswith(found[2])):
            return None
        years.append(float(found[1]))
    return np.array(years)


def group_bounds(word: str) -> tuple[str, float, float] | None:
    word = _AGE_WORDS.sub(" ", word.lower())
    for kind, pattern in _GROUPS.items():
        if found := re.fullmatch(pattern, " ".join(word.split())):
            first, *others = (number for number in found.groups() if number)
            last = others[0] if others else first
            if len(first) == 4 and len(last) == 2:  # 1950-54
                return kind, float(first), float(first) + (float(last) - float(first)) % 100
            return kind, float(first), float(last)
    return None


def _groups(words: Sequence[str]) -> NDArray[Any] | None:
    """Return midpoints. 0-4 runs up to 5 if 5-9 follows, and 85+ is as wide as the group before."""
    found = [bounds for word in words if (bounds := group_bounds(word))]
    if len(found) < len(words):
        return None
    kinds, low, high = (np.array(column) for column in zip(*found, strict=True))
    ranges = kinds == "range"
    touching = np.isin(high[ranges], low[np.isin(kinds, ("range", "from"))]) & (high > low)[ranges]
    unit = 0 if touching.any() else 1
    low = np.where(np.isin(kinds, ("below", "upto")), 0, low + unit * (kinds == "above"))
    high = high + unit * (kinds != "below")
    order, open_ended = np.argsort(low), np.isin(kinds, ("from", "above"))
    if len(words) > 1:
        high = np.where(open_ended, low + (high - low)[order[-2]], high)
    overlap = (high[order][:-1] > low[order][1:]).any() or open_ended[order][:-1].any()
    if ranges.all() and low.min() >= 1000 and np.ptp(high - low) == 0:  # 2006-2010, 2007-2011
        overlap = np.unique(low).size < low.size
    return None if overlap or (high < low).any() else (low + high) / 2


def _cycle(words: Sequence[str]) -> NDArray[Any] | None:
    """Number months or seasons. Part of a year starts after its widest gap, as a winter does."""
    found = [dates.month_of(word.lower().rstrip(".")) for word in words]
    if None in found or len(set(found)) < len(found):
        return None
    months, present = np.array(found, float), np.sort(np.array(found, float))
    gaps = np.diff(present, prepend=present[-1] - 12)
    rotated = months.size == 12 and (np.diff(months) % 12 == 1).all()  # as in a water year
    start = months[0] if rotated else present[gaps.argmax()]
    return 1 + start + (months - start) % 12


def _counted(words: Sequence[str]) -> NDArray[Any] | None:
    pattern = r"(w|wk|week|m|month|q|quarter|day|hour|year|yr|age)[ _.]?(\d+)"
    found = [match for word in words if (match := re.fullmatch(pattern, word.lower()))]
    alike = len(found) == len(words) and len({match[1] for match in found}) == 1
    return np.array([float(match[2]) for match in found]) if alike else None


def clock_hours(word: str) -> float | None:
    """Return the hours since midnight of a time such as 13:30 or 1:30 pm."""
    found = re.fullmatch(r"(\d\d?)(?::([0-5]\d))?(?::([0-5]\d))? ?([ap]m)?", word.lower())
    if not found or not (found[2] or found[4]) or int(found[1]) > (12 if found[4] else 24):
        return None
    hours = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
    return hours + int(found[2] or 0) / 60 + int(found[3] or 0) / 3600


def _clock(words: Sequence[str]) -> NDArray[Any] | None:
    hours = list(map(clock_hours, words))
    return None if None in hours else np.array(hours)


def _read(words: list[str]) -> Points | None:
    readers = (
        ("numbers", _plain_numbers),
        ("fiscal years", _fiscal_years),
        ("dates", dates.iso_dates),
        ("weeks, months or seasons", dates.weeks_and_seasons),
        ("written dates", dates.written_dates),
        ("written dates", dates.mixed_dates),
        ("groups", _groups),
        ("months or seasons", _cycle),
        ("numbered steps", _counted),
        ("times of day", _clock),
    )
    for kind, reader in readers:
        if (values := reader(words)) is not None:
            return Points(values, kind)
    return None


def without_footnote(word: str) -> str:
    while (bare := _FOOTNOTE.sub("", word).strip()) and bare != word:
        word = bare
    return word


def read_points(labels: Iterable[object], date_format: str | None = None) -> Points | None:
    """Return where the labels lie, or None if no one reading fits them all."""
    words = [" ".join(text(label).split()) for label in labels]
    if not words:
        return None
    bare = list(map(without_footnote, words))
    if date_format is not None:
        values = dates.formatted(words, date_format)
        values = dates.formatted(bare, date_format) if values is None else values
        return None if values is None else Points(values, "dates")
    for spelling in (words, bare) if bare != words else (words,):
        once = list(dict.fromkeys(spelling))
        if found := _read(once):
            position = {word: index for index, word in enumerate(once)}
            return found._replace(values=found.values[[position[word] for word in spelling]])
    return None
