"""What the command prints: results, and messages with flags in the place of Python arguments."""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Collection
from dataclasses import replace

import xarray as xr

from xr_mfaspca._cli.parser import COMMANDS, flag_of
from xr_mfaspca._errors import printable
from xr_mfaspca._results import findings, views
from xr_mfaspca._results.kinds.modes import RANK_TESTS
from xr_mfaspca._results.reader import ResultReader

# Rewrites the Python arguments and calls that a message names as what a user would type.

_TEXT = r"'[^']*'|\"[^\"]*\""
_LIST = rf"[\[(](?:{_TEXT}|[^\])'\"])*[\])]"
_VALUE = rf"{_TEXT}|{_LIST}|{{(?:{_TEXT}|[^}}'\"])*}}|True|None|-?\d+(?:\.\d+)?(?![,\d]\d)"
# Quoted labels and calls such as KNN(k=6) are matched first, so that they stay as they are.
_ARGUMENT = re.compile(rf"(?<!\w)(?:{_TEXT})|\w+\([^()]*\)|--where \S+|\b(\w+)=({_VALUE})?")

_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)"
_CALL = rf"(?:\b(?:pd|gdf|ds|res))?(?:(?:\.\w+)+{_BRACKETS})+(?:\[name\])?"
_CALLS = rf"{_CALL}(?:(?:,| or) {_CALL})*"
# What to say in the place of a call. The first rules name flags. The last ones are for changes to
# the data that no flag makes.
_IN_THE_SHELL = {
    r"xm\.Anomalies\(('\w+'), standardize=True\)": r"\1, standardize=True",
    rf"(?:basis=)?xm\.(basis|weights)\.(\w+{_BRACKETS})": r"--\1 '\2'",
    rf", as in {_BRACKETS} / data\.std{_BRACKETS}": " in the input file",
    r"a GeoDataFrame(?= with \.mfaspca)": "a map",
    r"Read the table with xm\.read_table\(gdf\), or attach": "Attach",
    rf"\.mfaspca\.attach{_BRACKETS}": "--geometry FILE",
    r"(?:attach )?gdf\.set_crs\('([^']*)'\)": r"pass --crs \1",
    r"gdf\.set_crs\(\)(?: before you attach it)?": "--crs",
    r"(?:\.mfaspca\.)?\b(adjust|uncertainty)\(\)": r"--\1",
    r"\.mfaspca\.(?:fit|test)\(\)": "xr-mfaspca fit",
    r", or (?:on res\.mfaspca\.reconstruct|draw this result with plot\.moran)\(\)": "",
    r"res\.scores\.to_pandas\(\)": "an output that ends in .csv",
    r"\blocal_moran\(\)": "local-moran",
    rf"(?<![.\w])({'|'.join(COMMANDS)}|factors)\(\)": r"\1",
    r"Select one, as with \.sel\(\), or read the table with": "Select one with",
    r"leave (them|those points) out with \.sel\(\)": r"remove \1 from the input file",
    r"(?<=with )\.sel\((\w+)=\.\.\.\)": r"--where \1=VALUE",
    r"(?<=with )\.i?sel\(\)(?: or \.\w+\(\))?": "--where NAME=VALUE",
    r"leave them out, as with \.drop_vars\(\)": "name the others with --variables",
    r"\bnp\.(?=sin|cos)": "",
    rf"use \.drop_attrs{_BRACKETS}": "remove those attributes from the input file",
    rf"use \.drop_vars{_BRACKETS}": "remove the adjusted_ coordinates from the input file",
    r"use \.rename\(\) first": "rename them in the input file",
    r"use \.set_index\(\)": "make it the first column",
    rf"use \.assign_coords{_BRACKETS}": "label them in the input file",
    rf"attach gdf\.set_geometry{_BRACKETS}": "make the shapes valid in a GIS",
    rf",? (?:as with|as in|for example with|with|using) (?:{_CALLS}|isel{_BRACKETS})"
    rf"|: {_CALLS}": " in the input file",
}


def without_calls(message: str) -> str:
    for call, words in _IN_THE_SHELL.items():
        # A quoted label is matched first, so that it stays as it is.
        parts, end = [], 0
        for found in re.finditer(rf"(?<!\w)(?:{_TEXT})|{call}", message):
            if found[0][0] not in "'\"":
                parts += [message[end : found.start()], found.expand(words)]
                end = found.end()
        message = "".join(parts) + message[end:]
    return message


def _words(value: object) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}={word}" for key, each in value.items() for word in _words(each)]
    if isinstance(value, list | tuple):
        return [word for each in value for word in _words(each)]
    return [] if value is True else [{None: "none", ...: "..."}.get(value, str(value))]  # type: ignore[call-overload]


def as_flag(name: str, value: object) -> str:
    words = [shlex.quote(word) for word in _words("" if value == [] else value)]
    if name in ("on", "variable", "sheet") and words:  # these take one word each time
        return " ".join(f"{flag_of(name)} {word}" for word in words)
    return " ".join([flag_of(name), *words])


def with_flags(message: str, names: Collection[str]) -> str:
    def rewritten(found: re.Match[str]) -> str:
        name, value = found.groups()
        if name not in names:
            return found[0]
        try:
            return as_flag(name, ast.literal_eval(value or "True"))
        except (ValueError, SyntaxError):
            return f"{flag_of(name)} {value}"

    # A list of arguments becomes flags that can be pasted: no commas, and no full stop after them.
    message = without_calls(message)
    one = rf"\b(?:{'|'.join(names)})=(?:{_VALUE})"
    message = re.sub(rf"({one})(?:,(?= {one})|\.$)", r"\1", message) if names else message
    return _ARGUMENT.sub(rewritten, message)


# A result as text for the terminal.


_PRINTED_ROWS = 12


def format_result(result: xr.Dataset, flags: Collection[str], *, whole: bool, ranks: bool) -> str:
    """Return the findings, the settings and the table. `ranks` adds the tests of each mode."""
    reader = ResultReader.of(result)
    found = findings.findings_of(reader)
    found = replace(
        found,
        sentences=[with_flags(sentence, flags) for sentence in found.sentences],
        notes=[with_flags(note, flags) for note in found.notes],
    )
    table, left_out = findings.strongest_rows(reader, None if whole else _PRINTED_ROWS)
    tests = [name for name in RANK_TESTS if name in result and "eigenvalue_total" in result]
    if ranks and tests:
        tested = views.table_of(result)[tests]
        table = table.join(tested.rename(columns=lambda name: name.replace("pvalue", "p")))
    lines = [*findings.settings(reader), "", *findings.table_as_text(table)]
    if left_out:
        lines.append(f"({left_out}; `xr-mfaspca summary --all` prints them all.)")
    if ranks and (caveat := views.holm_caveat(result)):
        lines.append(with_flags(caveat, ["permutations"]))
    return "\n".join([*findings.findings_as_text(found), "", *map(printable, lines)])
