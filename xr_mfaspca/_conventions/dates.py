"""Parses the labels along `t`: dates in their many spellings, numbers and ranges.

Start at `read_points`. It reads all the labels together: 2005/06 alone could be June 2005, but
beside 2012/13 it is a fiscal year.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._conventions.labels import label_text
from xr_mfaspca._errors import InputError, quote

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TRANSLATED = (  # German, French, Spanish, Italian, Portuguese, Dutch and the Nordic languages
    "januar janvier janv enero ene gennaio gen janeiro januari jänner",
    "februar février fevrier févr fevr febrero febbraio fevereiro fev februari",
    "märz marz mär mrz mars marzo março marco maart mrt marts",
    "avril avr abril abr aprile",
    "mai mayo maggio mag maio mei maj",
    "juni juin junio giugno giu junho",
    "juli juillet juil julio luglio lug julho",
    "août aout agosto ago augustus augusti",
    "septembre septiembre settembre setembro set",
    "oktober okt octobre octubre ottobre ott outubro out",
    "novembre noviembre novembro",
    "dezember dez décembre decembre déc diciembre dic dicembre dezembro desember",
)
OTHER_MONTHS = {word: month for month, words in enumerate(_TRANSLATED) for word in words.split()}
_YEAR = r"(?P<year>[12]\d{3})"
_MONTH_NAME = r"(?P<name>[a-zäçéû]{3,10})\.?"
_NTH = r"(?P<n>[1-4])(?:st|nd|rd|th|er|e|[º°.])? ?"
_QUARTER = "(?:q|qtr|quarter|quartal|trimestre|kwartaal|kvartal)"
_PERIODS = {  # the months in each, and its spellings
    1: [
        rf"{_YEAR}[-_ :]?m(?P<n>\d\d?)",
        rf"(?P<n>\d\d?)[-/.]{_YEAR}",
        rf"{_YEAR}(?:mm|[年년] ?)(?P<n>\d\d?)[月월]?",
    ],
    3: [
        rf"{_YEAR}[-_ :/.]*(?:[qtk]|{_QUARTER} ?)(?P<n>[1-4])",
        rf"(?:[qt]|{_QUARTER} ?)(?P<n>[1-4])[-_ :/]*{_YEAR}",
        rf"{_YEAR}[-_ ,/]+{_NTH}{_QUARTER}",
        rf"{_NTH}{_QUARTER}[-_ ,/]*(?:de )?{_YEAR}",
    ],
    6: [rf"{_YEAR}[-_ :]?[sh](?P<n>[12])", rf"[sh](?P<n>[12])[-_ ]?{_YEAR}"],
}
_YEAR_AND_MONTH_NAME = [
    rf"{_YEAR}[-_ ,/]*{_MONTH_NAME}",
    rf"{_MONTH_NAME}(?: de)?[-_ ,/]*{_YEAR}",
    rf"{_MONTH_NAME}[-' ](?P<year>\d\d)",
]
_WEEK = r"(?:w|wk|week|kw|ew|epiweek)[-_ .]?(?P<n>\d\d?)"
_WEEKS = [rf"{_YEAR}[-_ ,/]*{_WEEK}", rf"{_WEEK}[-_ ,/]+{_YEAR}"]
_DATE_FORMATS = [
    *(
        f"{a}{mark}{b}{mark}{year}"
        for a, b in (("%d", "%m"), ("%m", "%d"))
        for mark in "/-"
        for year in ("%Y", "%y")
    ),
    *("%d.%m.%Y", "%d.%m.%y", "%Y.%m.%d", "%Y_%m_%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y"),
    *(
        form.replace("%b", month)
        for form in ("%d %b %Y", "%b %d, %Y", "%b %d %Y")
        for month in ("%b", "%B")
    ),
]
_TIME_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")

_FOOTNOTE = re.compile(
    r"(?:[*†‡§#¹²³⁴⁵⁶⁷⁸⁹⁰ᵃᵇᶜᵈᵉᵖʳ]+|\([\w .,]{1,14}\)|\[[\w .,]{1,14}\]|(?<=\s)\d{1,2}[/)]"
    r"|(?<=\d{4})\s?[a-gprs]|(?<=\d\s)[a-gprs]|(?<=\d{4})\s?(?:est|prov|prel)\.?)$",
    re.IGNORECASE,
)
_NUMBER = r"(\d+(?:\.\d+)?)"
_AGE_WORDS = re.compile(
    r"\b(aged?s?|years?( old| of age)?|yrs?|ans?|años?|anos?|anni|jahre?n?|jaar|år)\b"
    r"|(?<=\d)(y|yrs?)\b|^de\b"
)
_GROUP_PATTERNS = {
    "range": rf"y?{_NUMBER} ?(?:-|–|—|to|t|_|a|à|bis|bis unter|tot|till) ?y?{_NUMBER}",
    "below": rf"(?:<|under|below|less than|y_lt|lt|unter|moins de|menos de) ?{_NUMBER}",
    "upto": rf"(?:<=|≤|up to|y_le) ?{_NUMBER}",
    "from": rf"(?:>=|≥|y_ge|ge) ?{_NUMBER}|{_NUMBER} ?(?:\+|plus|(?:and|or|&) "
    "(?:over|older|above|more|up)"
    r"|(?:et|ou) plus|[yo] más|(?:e|ou) mais|e più|und (?:mehr|älter)|of ouder)",
    "above": rf"(?:>|over|above|y_gt) ?{_NUMBER}",
    "one": rf"y?{_NUMBER}",
}


def month_of(name: str) -> int | None:
    """Return the month, from 0, of a month's name or of a season's middle, as in DJF."""
    for index, month in enumerate(MONTHS):
        if len(name) >= 3 and month.startswith(name):
            return index
    if name in OTHER_MONTHS:
        return OTHER_MONTHS[name]
    start = ("jfmamjjasond" * 2).find(name) if 3 <= len(name) <= 6 else -1
    if start >= 0:
        return (start + (len(name) - 1) // 2) % 12
    return {"winter": 0, "spring": 3, "summer": 6, "autumn": 9, "fall": 9}.get(name)


def _match_all(words: Sequence[str], patterns: Sequence[str]) -> list[re.Match[str]]:
    """Return a match for every word, or none at all."""
    found = []
    for word in words:
        match = next(filter(None, (re.fullmatch(each, word.lower()) for each in patterns)), None)
        if match is None:
            return []
        found.append(match)
    return found


def _captured_numbers(found: Sequence[re.Match[str]], group: str) -> NDArray[Any]:
    return np.array([int(match[group]) for match in found])


def _month_starts(years: NDArray[Any], months: NDArray[Any]) -> NDArray[Any] | None:
    """Return the first day of each month, counted from 0, or None if one is out of range."""
    if not ((months >= 0) & (months < 12)).all():
        return None
    return (12 * (years - 1970) + months).astype("M8[M]").astype("M8[s]")


def _week_starts(years: NDArray[Any], weeks: NDArray[Any]) -> NDArray[Any] | None:
    """Return the Mondays of ISO weeks, or the nearest dates that keep the weeks in order.

    Calendars differ on the years with a week 53. After one that ISO lacks, weeks start a week later
    until ISO has its own. If ISO never catches up, the weeks are counted from each 1 January.
    """
    if not ((weeks >= 1) & (weeks <= 53)).all():
        return None
    span = np.arange(years.min(), years.max() + 1)
    new_years = (span - 1970).astype("M8[Y]").astype("M8[D]")
    iso_starts = np.busday_offset(new_years + 3, 0, roll="backward", weekmask="Mon")
    lengths = 7 * (52 + np.isin(span, years[weeks == 53]))
    days_before = lengths.cumsum() - lengths
    starts = np.maximum.accumulate(iso_starts - days_before) + days_before
    if (starts > iso_starts + 7).any():
        starts = new_years
    return (starts[years - span[0]] + 7 * (weeks - 1)).astype("M8[s]")


def _parse_with_format(words: Sequence[str], pattern: str) -> NDArray[Any] | None:
    """Parse dates with a strptime pattern. Return None unless all the words fit it."""
    try:
        pd.to_datetime(list(words[:1]), format=pattern)  # most patterns fail at once
        dates = pd.to_datetime(list(words), format=pattern, utc=True)
    except (ValueError, OverflowError, re.error):
        return None
    return None if dates.hasnans else dates.tz_convert(None).to_numpy()


def _iso_dates(words: Sequence[str]) -> NDArray[Any] | None:
    """Read ISO dates and months, and the quarters and months of statistical offices."""
    if all(re.match(r"\d{4}[-/]\d\d?(\D|$)|\d{8}T", word) for word in words):
        dates = _parse_with_format([word.replace("_", " ") for word in words], "ISO8601")
        if dates is not None:
            return dates
    for months, patterns in _PERIODS.items():
        if found := _match_all(words, patterns):
            return _month_starts(
                _captured_numbers(found, "year"), months * (_captured_numbers(found, "n") - 1)
            )
    return None


def _weeks_and_seasons(words: Sequence[str]) -> NDArray[Any] | None:
    """Read labels such as 2020-W05, "March 2020" or "DJF 2020" as dates."""
    if found := _match_all(words, _WEEKS) or _match_all(words, [rf"{_YEAR}[-_/ ](?P<n>\d\d?)"]):
        return _week_starts(_captured_numbers(found, "year"), _captured_numbers(found, "n"))
    found = _match_all(words, _YEAR_AND_MONTH_NAME)
    months = [month_of(match["name"]) for match in found]
    if not found or None in months:
        return None
    years = _captured_numbers(found, "year")
    return _month_starts(np.where(years < 100, (years + 31) % 100 + 1969, years), np.array(months))


def _in_english(word: str) -> str:
    """Translate a date such as "1 de enero de 2022" or "1. März 2022"."""
    found = re.fullmatch(rf"(\d\d?)(?:\.|er)? (?:de )?{_MONTH_NAME} (?:de )?{_YEAR}", word.lower())
    month = month_of(found["name"]) if found else None
    return word if not found or month is None else f"{found[1]} {MONTHS[month]} {found['year']}"


def _written_dates(words: Sequence[str]) -> NDArray[Any] | None:
    """Read dates such as 1/22/20, provided that the day and the month can be told apart."""
    readings: dict[str, NDArray[Any]] = {}
    if not all(re.search(r"\d\D+\d", word) for word in words):
        return None
    words = [_in_english(word) for word in words]
    for pattern in (day + clock for day in _DATE_FORMATS for clock in _TIME_FORMATS):
        dates = (
            _parse_with_format(words, pattern) if (":" in words[0]) == (":" in pattern) else None
        )
        if dates is not None and not any(np.array_equal(dates, old) for old in readings.values()):
            readings[pattern] = dates
    if len(readings) > 1:
        raise AmbiguousDates(words[0], *list(readings)[:2])
    return next(iter(readings.values()), None)


def _mixed_dates(words: Sequence[str]) -> NDArray[Any] | None:
    """Read ISO dates among written ones, as where a spreadsheet has converted only some."""
    is_iso = np.array([bool(re.match(r"\d{4}-\d\d-\d\d", word)) for word in words])
    if is_iso.all() or not is_iso.any():
        return None
    try:
        iso = _iso_dates(np.array(words)[is_iso].tolist())
        rest = _written_dates(np.array(words)[~is_iso].tolist())
    except AmbiguousDates:
        return None
    # If it converted only days up to the 12th, it has taken them for months.
    if iso is None or rest is None or pd.DatetimeIndex(iso).day.max() <= 12:
        return None
    dates = np.empty(is_iso.size, iso.dtype)
    dates[is_iso], dates[~is_iso] = iso, rest
    return dates


class AmbiguousDates(InputError):
    """The dates fit two `patterns`, one with the day first and one with the month first."""

    def __init__(self, label: str, *patterns: str) -> None:
        self.label, self.patterns = label, patterns

    def __str__(self) -> str:
        return (
            f"Dates such as {quote(self.label)} could have the day or the month first: "
            f"{' or '.join(self.patterns)}. Convert them with pd.to_datetime(..., format=...)."
        )


def packed_dates(
    values: NDArray[Any], hint: str, *, timed: bool
) -> tuple[NDArray[Any] | None, str]:
    """Read numbers such as 20000131. Return the dates if that is certain, and the likely form.

    `hint` is what the attributes say, and `timed` whether the coordinate is known to be time.
    """
    if not values.size or not np.isfinite(values).all() or not 1e4 <= values.min() < 1e14:
        return None, ""
    whole = np.floor(values).astype(np.int64)
    width = len(str(whole.min()))
    declared = bool(re.search(r"%Y|yyyy", hint, re.IGNORECASE))
    years, rest = np.divmod(whole, 10 ** (width - 4))
    if not declared and not ((years >= 1500) & (years < 2400) & (whole == values)).all():
        return None, ""
    order = np.argsort(whole)
    last_of_year = rest[order][:-1][
        np.diff(years[order]) > 0
    ]  # the last label of each year that ends
    uneven = np.unique(np.diff(whole[order])).size > 1
    dates, form, certain = None, "", False
    if width in (8, 10, 12, 14):
        dates = _parse_with_format(whole.astype(str).tolist(), "%Y%m%d%H%M%S"[: width - 2])
        form, certain = "YYYYMMDDHHMMSS"[:width], timed or (uneven and whole.size > 5)
        if dates is None and width == 8 and (rest <= 1231).all() and (rest % 100 <= 31).all():
            # These may be dates of another calendar, such as 30 February.
            return None, form if uneven and rest.min() > 100 else ""
        if dates is not None:
            dates = dates + np.round(86400 * (values - whole)).astype("m8[s]")
    elif width == 7 and ((rest >= 1) & (rest <= 366)).all():
        dates = (years - 1970).astype("M8[Y]").astype("M8[s]") + (rest - 1).astype("m8[D]")
        form, certain = "YYYYDDD", bool((last_of_year > 53).any()) and whole.size > 12
    elif width == 6 and (rest.max() > 12 or re.search("ww|week", hint, re.IGNORECASE)):
        dates, form = _week_starts(years, rest), "YYYYWW"
        certain = bool((last_of_year >= 52).any())
    elif width == 6:
        dates, form, certain = (
            _month_starts(years, rest - 1),
            "YYYYMM",
            bool((last_of_year == 12).any()),
        )
    elif width == 5 and rest.max() <= 4:
        dates, form = _month_starts(years, 3 * (rest - 1)), "YYYYQ"
        certain = timed and bool((last_of_year == 4).any())
    if dates is not None and (declared or certain):
        return dates, form
    return None, form if dates is not None and uneven and last_of_year.size else ""


class Points(NamedTuple):
    """Where labels lie along `t`, and the `kind` of label that they were read as."""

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
    """Read labels such as 2005/06 or FY2005 as the year in which they start."""
    years = []
    for word in words:
        found = re.fullmatch(r"(?:fy ?)?([12]\d{3})(?: ?[-/–_] ?(\d{4}|\d\d))?", word.lower())
        if not found or (found[2] and not str(int(found[1]) + 1).endswith(found[2])):
            return None
        years.append(float(found[1]))
    return np.array(years)


def group_bounds(word: str) -> tuple[str, float, float] | None:
    """Return the kind of a group such as "5-9" or "85+", and the two numbers in its label."""
    word = _AGE_WORDS.sub(" ", word.lower())
    for kind, pattern in _GROUP_PATTERNS.items():
        if found := re.fullmatch(pattern, " ".join(word.split())):
            first, *others = (number for number in found.groups() if number)
            last = others[0] if others else first
            if len(first) == 4 and len(last) == 2:  # 1950-54
                return kind, float(first), float(first) + (float(last) - float(first)) % 100
            return kind, float(first), float(last)
    return None


def _group_midpoints(words: Sequence[str]) -> NDArray[Any] | None:
    """Return the midpoints of groups, or None if they overlap.

    "0-4" runs up to 5 if "5-9" follows, and "85+" is as wide as the group before it.
    """
    found = [bounds for word in words if (bounds := group_bounds(word))]
    if len(found) < len(words):
        return None
    kinds, low, high = (np.array(column) for column in zip(*found, strict=True))
    ranges = kinds == "range"
    touching = np.isin(high[ranges], low[np.isin(kinds, ("range", "from"))]) & (high > low)[ranges]
    step = 0 if touching.any() else 1  # 0 for "0-5, 5-10", and 1 for "0-4, 5-9"
    low = np.where(kinds == "above", low + step, low)
    low = np.where(np.isin(kinds, ("below", "upto")), 0, low)
    high = np.where(kinds == "below", high, high + step)
    order, open_ended = np.argsort(low), np.isin(kinds, ("from", "above"))
    if len(words) > 1:
        high = np.where(open_ended, low + (high - low)[order[-2]], high)
    overlap = bool((high[order][:-1] > low[order][1:]).any() or open_ended[order][:-1].any())
    if ranges.all() and low.min() >= 1000 and np.ptp(high - low) == 0:  # 2006-2010, 2007-2011
        overlap = np.unique(low).size < low.size
    return None if overlap or (high < low).any() else (low + high) / 2


def _month_numbers(words: Sequence[str]) -> NDArray[Any] | None:
    """Number months or seasons. A part of a year starts after its widest gap, as winter does."""
    found = [month_of(word.lower().rstrip(".")) for word in words]
    if None in found or len(set(found)) < len(found):
        return None
    months, present = np.array(found, float), np.sort(np.array(found, float))
    gaps = np.diff(present, prepend=present[-1] - 12)
    rotated = months.size == 12 and (np.diff(months) % 12 == 1).all()  # as in a water year
    start = months[0] if rotated else present[gaps.argmax()]
    return 1 + start + (months - start) % 12


def _numbered_steps(words: Sequence[str]) -> NDArray[Any] | None:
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


def _times_of_day(words: Sequence[str]) -> NDArray[Any] | None:
    hours = list(map(clock_hours, words))
    return None if None in hours else np.array(hours)


def _read_distinct_labels(words: list[str]) -> Points | None:
    """Try each kind of label in turn, and return the first that fits all the words."""
    readers = (
        ("numbers", _plain_numbers),
        ("fiscal years", _fiscal_years),
        ("dates", _iso_dates),
        ("weeks, months or seasons", _weeks_and_seasons),
        ("written dates", _written_dates),
        ("written dates", _mixed_dates),
        ("groups", _group_midpoints),
        ("months or seasons", _month_numbers),
        ("numbered steps", _numbered_steps),
        ("times of day", _times_of_day),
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
    """Return where the labels lie, or None if they are not all of one kind."""
    words = [" ".join(label_text(label).split()) for label in labels]
    if not words:
        return None
    bare = list(map(without_footnote, words))
    if date_format is not None:
        values = _parse_with_format(words, date_format)
        values = _parse_with_format(bare, date_format) if values is None else values
        return None if values is None else Points(values, "dates")
    for spelling in (words, bare) if bare != words else (words,):
        distinct = list(dict.fromkeys(spelling))
        if found := _read_distinct_labels(distinct):
            position = {word: index for index, word in enumerate(distinct)}
            return found._replace(values=found.values[[position[word] for word in spelling]])
    return None
