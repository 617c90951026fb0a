"""The words by which tables name their columns and their totals, in the commoner languages."""

from __future__ import annotations

import re
import unicodedata

T_NAMES = ("t", "time", "time_period", "date", "year", "yr", "period", "age", "month", "day")
PLACES = {"lon": ("lon", "long", "long_", "lng", "longitude"), "lat": ("lat", "latitude")}
_UNITS = {
    "date": "date datum fecha data dato datetime timestamp dt time zeit tid periode periodo period "
    "perioden periods jour",
    "year": "year years yr yyyy fy jahr annee an anno ano anio any rok ar aar jaar vuosi god yil",
    "half": "half semester semestre halbjahr",
    "quarter": "quarter qtr quartal trimestre trim kwartaal kvartal",
    "month": "month mon mo mm monat mois mese mes maand manad maned miesiac mesic kuukausi",
    "week": "week wk epiweek woche kw semaine settimana semana vecka uke uge",
    "day": "day dd doy tag giorno dia dag",
    "hour": "hour hr hh stunde heure ora hora uur",
    "minute": "minute",
    "age": "age ages agegroup alter altersgruppe edad eta idade leeftijd alder wiek",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_TOTAL = re.compile(
    r"(grand |sub ?)?(total[et]?|totals|totaal)( .*)?|.* total"
    r"|all( ages?| years| regions| persons)?"
    r"|sum|summe|insgesamt|gesamt|zusammen|ensemble|ogolem|celkem|i alt|todas las edades"
    r"|annual( average)?|average|mean"
)


def plain(text: str) -> str:
    """Drop case, accents and punctuation."""
    bare = text.casefold()
    if not bare.isascii():
        letters = unicodedata.normalize("NFKD", bare)
        bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", bare))


def words_in(name: str) -> list[str]:
    """Split a name such as SizeRank or ref_date."""
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).split()


def unit_in_name(name: str) -> str | None:
    """Return "year", "date", "age" or the like, if a column's name says so."""
    words = words_in(name)
    units = [
        _UNIT_OF[word] for word in words if word in _UNIT_OF and (len(word) > 2 or len(words) < 3)
    ]
    if "age" in units:  # as in "Ten-Year Age Groups"
        return "age"
    return next((unit for unit in units if unit != "date"), units[0] if units else None)


def is_total(label: str) -> bool:
    return _TOTAL.fullmatch(plain(label)) is not None
