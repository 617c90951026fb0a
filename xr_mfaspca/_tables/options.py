"""The arguments of `read_table`, and the log of what a reading has to tell the user."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral
from typing import Any

from xr_mfaspca import _checks
from xr_mfaspca._conventions import labels
from xr_mfaspca._errors import InputError, InputTypeError
from xr_mfaspca._regions.join import UNMATCHED
from xr_mfaspca._regions.unmatched import Mismatch

Names = tuple[str, ...]
CHOICES = {
    "layout": ("long", "wide", "regions_across"),
    "absent": ("gap", "zero"),
    "unmatched": UNMATCHED,
    "decimal": (".", ","),
}
PER_FILE = ("encoding", "sep", "header", "skipfooter")  # with several sources, also dicts by source
_LISTS = ("region", "t", "date", "variable", "strata", "variables", "exclude", "names", "na_values")


def as_names(given: object) -> Names:
    """Return one name, several names or None as a tuple of text."""
    if given is None:
        return ()
    several = not isinstance(given, str | bytes) and hasattr(given, "__iter__")
    return tuple(map(labels.label_text, given if several else [given]))  # type: ignore[call-overload]


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `read_table`. None leaves one to detection; an empty tuple means none."""

    on: Any = None  # a column of the map, a list of columns, or [] for its index
    name_column: Any = None  # a column of the map or of the table, or [] for none
    layout: str | None = None
    region: Names | None = None
    t: Names | None = None
    date: Names | None = None
    variable: Names | None = None
    strata: Names | None = None  # they are among `variable` too, which detection goes by
    variables: Names | None = None
    exclude: Names | None = None
    where: Mapping[str, Names] = field(default_factory=dict)
    rename: Mapping[str, str] | None = None
    unmatched: str | None = None
    absent: str | None = None
    na_values: Names | None = None
    sheet: Any = None
    layer: str | None = None
    encoding: Any = None
    sep: Any = None
    header: Any = "infer"  # or row numbers; () where there is no header
    names: Names | None = None
    skipfooter: Any = None
    decimal: str | None = None
    date_format: str | None = None

    def for_source(self, label: str) -> TableOptions:
        """Return the options for one of several sources."""
        own = {
            name: value.get(label, getattr(TableOptions, name))
            for name in PER_FILE
            if isinstance(value := getattr(self, name), Mapping)
        }
        return replace(self, **own)

    def with_more(self, name: str, more: Any) -> TableOptions:
        """Return these options with more entries in one list or dict."""
        return replace(self, **{name: merge_values(getattr(self, name), more)})

    def as_json(self, crs: Any) -> str:
        """Return the keyword arguments of `read_table` that give these options."""
        arguments = {item.name: getattr(self, item.name) for item in fields(self)}
        arguments["crs"] = crs if isinstance(crs, int | str | None) else str(crs)
        arguments = {name: value for name, value in arguments.items() if value is not None}
        arguments = {name: value for name, value in arguments.items() if value or name != "where"}
        for name in ("region", "t"):
            if len(arguments.get(name, ())) == 1:
                arguments[name] = arguments[name][0]
        if (header := arguments.pop("header")) != "infer":
            arguments["header"] = header_argument(header)
        return json.dumps(arguments, ensure_ascii=False, default=_json_value)


def _json_value(value: object) -> object:
    return int(value) if isinstance(value, Integral) else str(value)


def header_argument(rows: Any) -> Any:
    """Return the rows of a header in the form that the argument `header` takes."""
    if isinstance(rows, Mapping):
        return {label: header_argument(each) for label, each in rows.items()}
    if not rows:
        return None
    return list(rows) if len(rows) > 1 else rows[0]


def merge_values(old: Any, new: Any) -> Any:
    """Join two lists or two dicts. Any other value is replaced."""
    if isinstance(new, Mapping):
        old = old or {}
        return {**old, **{key: merge_values(old.get(key), value) for key, value in new.items()}}
    if isinstance(new, list | tuple):
        return tuple(dict.fromkeys([*(old if isinstance(old, list | tuple) else ()), *new]))
    return new


def format_arguments(**options: object) -> str:
    """Write options as the arguments of a call, for a message."""

    def shown(value: object) -> object:
        if isinstance(value, Mapping):
            return {key: shown(each) for key, each in value.items()}
        return list(map(shown, value)) if isinstance(value, list | tuple) else value

    return ", ".join(f"{name}={shown(value)!r}" for name, value in options.items())


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _check_header(given: Any) -> Any:
    if isinstance(given, str) and given == "infer":
        return given
    if given is None:
        return ()
    rows = given if isinstance(given, list | tuple | range) else [given]
    if not all(map(_is_count, rows)):
        raise InputError(
            f"header= takes a row number from 0, a list of row numbers, or None, not {given!r}."
        )
    return tuple(sorted(set(map(int, rows))))


def _check_skipfooter(given: Any) -> int:
    if not _is_count(given):
        raise InputError(f"skipfooter= takes a number of rows, not {given!r}.")
    return int(given)


def _check_sep(given: Any) -> str:
    given = {r"\t": "\t", "tab": "\t", r"\s+": " "}.get(str(given), given)
    if not isinstance(given, str) or len(given.encode()) != 1 or given in '\r\n"':
        raise InputError(
            f"sep= takes one character, such as ';', or ' ' for spaces: not {given!r}."
        )
    return given


def table_options(**given: Any) -> TableOptions:
    """Check the keyword arguments of `read_table`, except `crs`. Only `header` can be None."""
    given = {name: value for name, value in given.items() if value is not None or name == "header"}
    for name, example in (("where", "{'sex': 'T'}"), ("rename", "{'UK': 'GB'}")):
        if not isinstance(given.get(name, {}), Mapping):
            raise InputTypeError(f"{name} must be a dict, such as {example}, not {given[name]!r}.")
    if isinstance(given.get("na_values"), Mapping):
        raise InputTypeError("na_values= takes a list of marks, which hold for every column.")
    for name, value in given.items():
        if name in _LISTS:
            given[name] = as_names(value)
        elif name in CHOICES:
            _checks.choice(name, value, CHOICES[name])
        elif check := {
            "header": _check_header,
            "skipfooter": _check_skipfooter,
            "sep": _check_sep,
        }.get(name):
            by_file = isinstance(value, Mapping)
            given[name] = {key: check(value[key]) for key in value} if by_file else check(value)
    given["where"] = {str(key): as_names(each) for key, each in given.get("where", {}).items()}
    if "rename" in given:
        given["rename"] = {
            labels.label_text(old): labels.label_text(new) for old, new in given["rename"].items()
        }
    if given.get("t") and given.get("date"):
        raise InputError("Give t= or date=, not both: the columns of date= together make t.")
    options = TableOptions(**given)
    return options.with_more("variable", options.strata) if options.strata else options


# Messages are collected, so that the user gets one warning or one error for a table.


class OpenQuestions(InputError):
    """The table needs more options. `proposed` has the first choice of each question."""

    def __init__(self, message: str, **proposed: Any) -> None:
        super().__init__(message)
        self.proposed = proposed


def bullets(title: str, texts: list[str]) -> str:
    """Return a lone text as it is, and several as a list under `title`."""
    return texts[0] if len(texts) == 1 else "\n- ".join([title, *texts])


@dataclass
class Log:
    """The notes, warnings and questions that arise while a table is read."""

    notes: dict[str, bool] = field(default_factory=dict)  # all that `describe` shows
    warnings: dict[str, bool] = field(default_factory=dict)  # and whether each is urgent
    kinds: set[str] = field(default_factory=set)
    questions: list[str] = field(default_factory=list)
    proposed: dict[str, Any] = field(default_factory=dict)
    mismatch: Mismatch | None = None  # the regions that the join left over
    first_rows: str = ""  # of the file, for any message that may come from a wrong header

    def note(self, text: str, *, for_results: bool = False) -> None:
        """Record a note. As every warning is, one `for_results` is repeated in later results."""
        self.notes[text] = for_results

    def warn(self, text: str, *, urgent: bool = False) -> None:
        """Record a warning. An `urgent` one is also shown with any error."""
        self.note(text, for_results=True)
        self.warnings[text] = urgent

    def warn_once(self, kind: str, text: str, *, urgent: bool = False) -> None:
        """Record only the first warning of a kind, which several files may each give."""
        if kind not in self.kinds:
            self.kinds.add(kind)
            self.warn(text, urgent=urgent)

    def ask(self, text: str, **first_choice: Any) -> None:
        """Record a question that the user must answer. Detection goes on with `first_choice`."""
        if text not in self.questions:
            self.questions.append(text)
        self.proposed = merge_values(self.proposed, first_choice)

    def as_error(self, fault: InputError | None = None) -> InputError:
        """Return one error with all the questions, and with the `fault` that ended the reading."""
        urgent = [text for text, is_urgent in self.warnings.items() if is_urgent]
        texts = [*self.questions, *urgent, *([str(fault)] if fault else [])]
        message = bullets(f"The table leaves {len(texts)} questions open.", texts)
        proposed = merge_values(self.proposed, getattr(fault, "proposed", {}))
        if len(texts) > 1 and (fault is None or isinstance(fault, OpenQuestions)):
            message += f"\nFor the first choice of each, add {format_arguments(**proposed)}."
        error = fault if fault and len(texts) == 1 else OpenQuestions(message, **proposed)
        return self.mismatch.add_lists_to(error) if self.mismatch else error
