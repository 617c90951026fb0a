"""The commands and their flags, which follow the signatures and docstrings of the accessor."""

from __future__ import annotations

import argparse
import inspect
import re
from argparse import BooleanOptionalAction
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from xr_mfaspca import DatasetAccessor, _checks, read_table
from xr_mfaspca._errors import InputError
from xr_mfaspca._version import __version__


@dataclass(frozen=True)
class Command:
    """A command has a flag for every argument of the accessor's methods that it calls."""

    purpose: str
    examples: tuple[str, ...]
    on_data: str | None = None  # the method that is called on the data
    on_fit: str | None = None  # a method that is then called on the fit, which may be a saved one
    local: str | None = None  # the method that `--local` calls in the place of `on_data`

    @property
    def methods(self) -> list[str]:
        return [name for name in (self.on_fit, self.on_data, self.local) if name]


COMMANDS = {
    "describe": Command(
        "Show how the data are read, with no analysis.",
        ("describe table.csv --geometry counties.gpkg --plot data.png",),
        "describe",
    ),
    "fit": Command(
        "Fit and test mfasPCA.",
        (
            "fit tas.nc -o fit.nc --plot fit.png",
            "fit table.csv --geometry counties.gpkg --on code --scale -o fit.nc",
            "fit stations.nc --weights 'KNN(k=6)' --basis 'BSpline(n_basis=20)' -o fit.zarr",
        ),
        "fit",
    ),
    "eofs": Command(
        "Find the modes of a field's variation in time.",
        ("eofs sst.nc -o eofs.nc --plot eofs.png", "eofs rain.nc --n-modes 6 --no-spatial"),
        "eofs",
    ),
    "moran": Command(
        "Compute and test functional Moran's I.",
        ("moran table.csv --geometry counties.gpkg --on code -o moran.nc",),
        "moran",
        local="local_moran",
    ),
    "local-moran": Command(
        "Find the regions that are like or unlike their neighbours (LISA).",
        ("local-moran table.csv --geometry counties.gpkg -o clusters.gpkg --plot clusters.png",),
        "local_moran",
    ),
    "rotate": Command(
        "Turn the leading modes by varimax, from a saved fit or from data.",
        ("rotate fit.nc --n-modes 6 -o rotated.nc --plot rotated.png",),
        "fit",
        on_fit="rotate",
    ),
    "hotspots": Command(
        "Find where and when neighbourhoods are high or low.",
        (
            "hotspots rates.csv --geometry counties.gpkg -o spots.gpkg --plot spots.png",
            "hotspots deaths.csv --geometry counties.gpkg --population n --strata age -o spots.nc",
        ),
        "hotspots",
    ),
    "zones": Command(
        "Group regions into zones, from a saved fit or from data.",
        ("zones fit.nc --n-zones 5 -o zones.gpkg --plot zones.png",),
        "fit",
        on_fit="zones",
    ),
    "correlogram": Command(
        "Compute Moran's I by neighbour order or distance.",
        ("correlogram tas.nc --anomalies mean --lags 0 500 1000 -o lags.nc",),
        "correlogram",
    ),
    "compare": Command(
        "Fit under several weights, in one table.",
        ("compare panel.gpkg --weights rook knn 'KNN(k=8)' -o weights.csv",),
        "compare",
    ),
    "explain": Command(
        "Estimate and test the effects of covariates along the curves.",
        ("explain table.csv --geometry counties.gpkg --covariates income urban -o effects.nc",),
        "explain",
    ),
    "adjust": Command(
        "Remove covariates, and save the residual curves as input for any other command.",
        ("adjust table.csv --geometry counties.gpkg --covariates income -o residuals.nc",),
        "adjust",
    ),
    "regress": Command(
        "Relate each region to an index, at one or several lags.",
        ("regress rain.nc --index soi.csv --max-lag 6 -o enso.nc --plot enso.png",),
        "regress",
    ),
    "lags": Command(
        "Find which regions are early and which are late.",
        ("lags cases.csv --geometry towns.gpkg --reference London -o lags.gpkg",),
        "lags",
    ),
    "couple": Command(
        "Find the modes that two fields share. The other field's outputs end in _other.",
        ("couple sst.nc --other rain.nc -o modes.nc --plot modes.png",),
        "couple",
    ),
    "summary": Command("Print a saved result, or plot or convert it.", ("summary fit.nc",)),
}


# Turns the arguments of a Python function into flags, with their defaults, choices and help.

Function = Callable[..., Any]


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def parameters(function: Function) -> dict[str, inspect.Parameter]:
    found = inspect.signature(function).parameters
    return {name: parameter for name, parameter in found.items() if name != "self"}


def _union_members(hint: Any) -> Iterator[Any]:
    if get_origin(hint) in (Union, UnionType):
        for each in get_args(hint):
            yield from _union_members(each)
    else:
        yield hint


def _types(parameter: inspect.Parameter) -> list[Any]:
    """Return the types that an argument takes. Types from other libraries count as text."""
    known = {"Literal": Literal, "Sequence": Sequence, **vars(_checks)}
    try:
        return list(_union_members(eval(parameter.annotation, known)))
    except NameError:
        return [str]


def _number_or(words: list[str], number: type) -> Callable[[str], object]:
    def parse(text: str) -> object:
        return text if text in words else number(text)

    parse.__name__ = "number"  # argparse names the type in its error
    return parse


def _options_from_types(versions: Sequence[inspect.Parameter]) -> dict[str, Any]:
    """Return argparse's options for an argument that one or more functions take."""
    types = [each for parameter in versions for each in _types(parameter)]
    if bool in types:
        return {"action": "store_true" if versions[0].default is False else BooleanOptionalAction}
    items = [get_args(each)[0] for each in types if get_origin(each) is Sequence]
    words = [word for each in types if get_origin(each) is Literal for word in get_args(each)]
    several = {"nargs": "+"} if items else {}
    for number, metavar in ((float, "X"), (int, "N")):
        if number in (*types, *items) and str not in types:
            return {"type": _number_or(words, number), "metavar": metavar, **several}
    return {"choices": list(dict.fromkeys(words))} if words else {"metavar": "NAME", **several}


def _docstring_entry(name: str, function: Function) -> str:
    """Return what a NumPy-style docstring says of an argument, unless it points elsewhere."""
    section = (inspect.getdoc(function) or "").partition("Parameters\n")[2].partition("\n\n")[0]
    for names, text in re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n((?: +.*\n?)+)", section, re.M):
        if name in names.split(", ") and not text.strip().startswith("As in"):
            return " ".join(text.split())
    return ""


def help_for(name: str, functions: Sequence[Function]) -> str:
    text = next(filter(None, (_docstring_entry(name, function) for function in functions)), "")
    text = re.sub(r":\w+:|`", "", text).replace("%", "%%").removesuffix(".")
    return text[:1].lower() + text[1:] if text[1:2].islower() or text[:2] == "A " else text


# The flags that are not written as their Python arguments are, and how to read them.


class _SplitNames(argparse.Action):
    """Takes names apart or joined by commas: `--region lat lon` or `--region lat,lon`."""

    def __call__(
        self, parser: object, namespace: object, values: object, option: object = None
    ) -> None:
        assert isinstance(values, list)
        setattr(namespace, self.dest, tuple(",".join(values).split(",")))


_NAMES = {"nargs": "+", "action": _SplitNames, "metavar": "NAME"}
_PAIRS = {"nargs": "+", "action": "extend"}

# Options for argparse, in the place of those that follow from the signature. A flag that is
# repeated for several values may stand right before INPUT, which a list of words would swallow.
_SPECIAL_FLAGS: dict[str, dict[str, Any]] = {
    "geometry": {
        "type": Path,
        "metavar": "FILE",
        "help": "boundaries or points, in any format that GeoPandas reads",
    },
    "on": {
        "action": "append",
        "metavar": "COLUMN",
        "help": "the geometry's column of region labels; '' for its row numbers, from 0",
    },
    "name_column": {
        "metavar": "COLUMN",
        "help": "the geometry's or the table's column of region names; '' for none",
    },
    "variables": {"nargs": "+", "metavar": "NAME"},
    "strata": _NAMES
    | {"help": "with --population: columns or dimensions to standardise over, such as age sex"},
    "region": _NAMES | {"help": "the dimension or column of regions; two for a grid"},
    "variable": {
        "action": "append",
        "metavar": "NAME",
        "help": "the dimension or column of variables",
    },
    "t": _NAMES | {"help": "the dimension, coordinate or column along the curves; two for 2-D"},
    "where": _PAIRS
    | {
        "metavar": "COLUMN=VALUE",
        "help": "keep only these rows; repeat a column to allow several values",
    },
    "rename": _PAIRS | {"metavar": "OLD=NEW", "help": "the map's label for a label of the table"},
    "header": {"nargs": "+", "metavar": "ROW", "help": "the header's rows, from 0, or none"},
    "sheet": {"action": "append", "metavar": "NAME"},
    "weights": {
        "metavar": "SPEC",
        "help": "a name such as queen or knn, a spec such as 'Radial(radius=120)', or a .csv, "
        ".gal, .gwt or .kwt file (default: by shared borders, or the nearest points)",
    },
    "basis": {
        "metavar": "SPEC",
        "help": "auto, fpca, pace, bspline, fourier, none, or a spec such as 'FPCA(pve=0.999)'",
    },
    "anomalies": _NAMES
    | {
        "metavar": "KIND",
        "help": "what to remove from each region's own curve: mean, seasonal, diurnal, trend",
    },
    "region_weights": {
        "metavar": "NAME",
        "help": "area, a column of the geometry, or a variable of the input, such as population",
    },
    "covariates": {
        "nargs": "+",
        "metavar": "NAME",
        "help": "columns of the table or of the geometry, or variables of the input",
    },
    "center": {
        "choices": ["mean", "true", "published"],
        "type": str.lower,
        "metavar": "{mean,published}",
        "help": "published only reproduces the paper's tables",
    },
    "n_modes": _NAMES | {"metavar": "N"},
    "lags": _NAMES | {"metavar": "N", "help": "a number of neighbour orders, or band edges in km"},
    "index": {
        "type": Path,
        "metavar": "FILE",
        "help": "one series in time: a CSV table, a netCDF file, or a saved result with a pc",
    },
    "reference": {
        "metavar": "LABEL",
        "help": "a region, or a file with one series (default: the regions' common curve)",
    },
    "other": {"type": Path, "metavar": "FILE", "help": "the second field, in any input format"},
    "rng": {"type": int, "metavar": "SEED", "help": "the seed; the one in use is always recorded"},
}


def _one_or_all(items: Any) -> Any:
    return items[0] if len(items) == 1 else items


def _parse_mode_counts(words: tuple[str, ...]) -> Any:
    if len(words) > 2 or not all(word.isdecimal() for word in words):
        raise InputError(
            "--n-modes takes the count of positive modes, or two counts, of positive and of "
            "negative modes, as in 3 2."
        )
    return _one_or_all(tuple(map(int, words)))


def _parse_lags(words: tuple[str, ...]) -> int | list[float]:
    try:
        return int(words[0]) if len(words) == 1 else list(map(float, words))
    except ValueError:
        raise InputError(
            "--lags takes a number of orders, or band edges, as in 0 100 250."
        ) from None


def _parse_pairs(words: list[str], usage: str) -> list[tuple[str, str]]:
    for word in words:
        if "=" not in word:
            raise InputError(f"{usage}, not {word!r}.")
    return [word.partition("=")[::2] for word in words]


def _parse_where(words: list[str]) -> dict[str, tuple[str, ...]]:
    found: dict[str, tuple[str, ...]] = {}
    for name, value in _parse_pairs(words, "--where takes COLUMN=VALUE, as in sex=T"):
        found[name] = (*found.get(name, ()), value)
    return found


def _parse_header(words: list[str]) -> Any:
    if len(words) == 1 and words[0].lower() == "none":
        return None
    if not all(word.isdecimal() for word in words):
        raise InputError("--header takes row numbers from 0, as in 0 1, or none.")
    return _one_or_all(list(map(int, words)))


def _parse_sheets(words: list[str]) -> Any:
    """Take a short number for a position. A longer one is a name, such as a year."""
    return _one_or_all([int(w) if w.isdecimal() and len(w) < 3 else w for w in words])


# From the words after a flag to the Python argument.
_VALUE_PARSERS: dict[str, Callable[[Any], Any]] = {
    "on": lambda words: [] if words == [""] else _one_or_all(words),  # [] is the row numbers
    "variable": _one_or_all,
    "where": _parse_where,
    "rename": lambda words: dict(_parse_pairs(words, "--rename takes OLD=NEW")),
    "header": _parse_header,
    "sheet": _parse_sheets,
    "center": lambda word: word if word == "published" else True,
    "n_modes": _parse_mode_counts,
    "lags": _parse_lags,
}


# The command line's parser. A flag that is left out is not passed on: Python's default holds.

DIMS = ("region", "variable", "t")
_FOR_ANY_INPUT = (
    "geometry",
    "on",
    "name_column",
    "layer",
    "crs",
    "unmatched",
    *DIMS,
    "variables",
    "strata",
    "where",
)
# In order of use. Each command's help starts with the first ten of these that it has.
_MOST_USED = (
    *("output", "plot", "geometry", "on", "variables", "population", "strata", "n_modes"),
    *("n_zones", "max_lag", "lags", "ranks", "anomalies", "weights", "scale", "rng", "where"),
    *("region", "t", "permutations", "unmatched", "all", "uncertainty", "megabytes"),
)
_RUNNING = ("chunks", "progress")
_PYTHON_ONLY = ("source", "compute")
_Parser = argparse._ActionsContainer


def accessor_method(name: str) -> Function:
    return getattr(DatasetAccessor, name)


def arguments_for(function: Function, options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `function` whose flags were given."""
    words = {name: getattr(options, name, None) for name in parameters(function)}
    return {
        name: _VALUE_PARSERS[name](value) if name in _VALUE_PARSERS else value
        for name, value in words.items()
        if value is not None
    }


def _add_flag(group: _Parser, name: str, functions: Sequence[Function], **changes: Any) -> None:
    versions = [found[name] for found in map(parameters, functions) if name in found]
    options = {
        "help": help_for(name, [*functions, accessor_method("fit"), accessor_method("moran")])
    }
    options |= (
        _SPECIAL_FLAGS[name] if name in _SPECIAL_FLAGS else _options_from_types(versions)
    ) | changes
    default = versions[0].default
    is_plain = isinstance(default, str | int | float) and not isinstance(default, bool)
    if is_plain and name != "unmatched":  # its default differs from "raise" given by hand
        options["help"] += f" (default: {default})"
    spellings = ["--rng", "--seed"] if name == "rng" else [flag_of(name)]
    group.add_argument(*spellings, default=None, required=default is versions[0].empty, **options)  # type: ignore[arg-type]


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help="netCDF, Zarr, GeoTIFF, GRIB, a map with data, or one or more tables",
    )
    dims = parser.add_argument_group("regions and dimensions (found by name where left out)")
    tables = parser.add_argument_group("tables (detected where left out)")
    for name in parameters(read_table):
        if name not in _PYTHON_ONLY:
            _add_flag(dims if name in _FOR_ANY_INPUT else tables, name, [read_table])


def _add_analysis(parser: argparse.ArgumentParser, command: Command) -> None:
    functions = [accessor_method(name) for name in command.methods]
    names = dict.fromkeys(name for each in functions for name in parameters(each))
    group, running = map(parser.add_argument_group, ("analysis", "running"))
    for name in names:
        if name not in (*DIMS, *_PYTHON_ONLY):
            several = {"nargs": "+"} if (command.on_data, name) == ("compare", "weights") else {}
            _add_flag(running if name in _RUNNING else group, name, functions, **several)
    if "weights" in names:
        group.add_argument(
            "--weights-values",
            choices=["links", "weights"],
            help="whether to ignore or to use the third column of a .gwt or .kwt file",
        )
    if "anomalies" in names:
        group.add_argument(
            "--base", nargs=2, metavar=("FIRST", "LAST"), help="the period to fit --anomalies on"
        )
        group.add_argument(
            "--standardize", action="store_true", help="divide each region's anomalies by their SD"
        )
    if command.on_data not in ("describe", "explain", "adjust"):
        words = f"first remove these covariates: {_SPECIAL_FLAGS['covariates']['help']}"
        group.add_argument("--adjust", nargs="+", metavar="NAME", help=words)
    words = "analyse the excess of counts over what this column or variable predicts"
    group.add_argument("--population", metavar="NAME", help=words)
    if {"index", "reference"} & set(names):
        words = "the column or variable of that file, if it has several, such as pc1"
        group.add_argument("--series", metavar="NAME", help=words)
    if "other" in names:
        group.add_argument("--other-variable", metavar="NAME", help="the second field's variable")
        group.add_argument("--other-geometry", type=Path, metavar="FILE", help="its map")
        group.add_argument("--other-on", metavar="COLUMN", help="that map's column of labels")
    if command.local:
        group.add_argument("--local", action="store_true", help="compute each region's share")
    running.add_argument(
        "--scheduler", metavar="ADDRESS", help="a dask cluster, such as tcp://host:8786"
    )


def _add_outputs(parser: argparse.ArgumentParser, name: str) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--traceback", action="store_true", help="show where an error arose")
    if name == "adjust":
        words = "the residual curves with their map, as netCDF or .zarr"
        group.add_argument("-o", "--output", type=Path, required=True, help=words)
    elif name != "describe":
        _add_flag(group, "megabytes", [accessor_method("explore")])
        group.add_argument(
            "-o",
            "--output",
            type=Path,
            required=name != "summary",
            help="the whole result as netCDF or .zarr, its main table as .csv or .gpkg, or a page "
            "to click on as .html",
        )
    group.add_argument(
        "--plot", type=Path, metavar="FILE", help="also save the overview figure (.png, .pdf, .svg)"
    )


def _add_uncertainty(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("intervals and tests of the modes")
    level = parameters(accessor_method("uncertainty"))["level"].default
    group.add_argument(
        "--uncertainty",
        type=float,
        nargs="?",
        const=level,
        metavar="LEVEL",
        help=f"add intervals (default: {level}) and each mode's stability",
    )
    _add_flag(
        group, "n_blocks", [accessor_method("uncertainty")], help="the blocks behind --uncertainty"
    )
    group.add_argument(
        "--rank-tests", action="store_true", help="also print the per-mode tests, which overcount"
    )


def _put_most_used_first(parser: argparse.ArgumentParser) -> None:
    """Move a command's required and most used flags into a first group of its help."""
    groups = parser._action_groups  # argparse has no public way to move a flag
    flags = {action.dest: (group, action) for group in groups for action in group._group_actions}
    required = [name for name, (_, flag) in flags.items() if flag.required and flag.option_strings]
    first = parser.add_argument_group("most used")
    groups.insert(1, groups.pop())
    for name in [name for name in dict.fromkeys([*required, *_MOST_USED]) if name in flags][:10]:
        group, action = flags[name]
        group._group_actions.remove(action)
        first._group_actions.append(action)
    groups.append(groups.pop(2))  # what is left in argparse's own group, such as --help


def _epilog(*commands: Command) -> str:
    lines = [f"xr-mfaspca {line}" for command in commands for line in command.examples]
    return "\n  ".join(["examples:", *lines])


def build_parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    main = argparse.ArgumentParser(
        "xr-mfaspca",
        description="Find spatial patterns in curves.",
        epilog=_epilog(*COMMANDS.values()),
        formatter_class=layout,
    )
    main.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parsers = main.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        parser = parsers.add_parser(
            name,
            help=command.purpose,
            description=command.purpose,
            usage=f"%(prog)s {'INPUT' if command.on_data else 'RESULT'} [flags]",
            epilog=_epilog(command),
            formatter_class=layout,
            allow_abbrev=False,  # so that a new flag cannot make an old script ambiguous
        )
        _add_outputs(parser, name)
        if command.on_data:
            _add_reading(parser)
            _add_analysis(parser, command)
        else:
            parser.add_argument("result", type=Path, metavar="RESULT")
            parser.add_argument("--all", action="store_true", help="print every row of the table")
        if name in ("fit", "summary"):
            _add_uncertainty(parser)
        _put_most_used_first(parser)
    return main
