"""The command line's parser. A flag that is left out is not passed on: Python's default holds."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from xr_mfaspca import DatasetAccessor, read_table
from xr_mfaspca._cli import flags
from xr_mfaspca._cli.catalogue import COMMANDS, Command
from xr_mfaspca._cli.flags import Function
from xr_mfaspca._cli.values import PARSING, READERS
from xr_mfaspca._version import __version__

DIMS = ("region", "variable", "t")
_FOR_ANY_INPUT = ("geometry", "on", "layer", "crs", "unmatched", *DIMS, "variables", "where")
_RUNNING = ("chunks", "progress")
_PYTHON_ONLY = ("source", "compute")
_Parser = argparse._ActionsContainer


def method(name: str) -> Function:
    return getattr(DatasetAccessor, name)


def given_to(function: Function, options: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `function` whose flags were given."""
    words = {name: getattr(options, name, None) for name in flags.parameters(function)}
    return {
        name: READERS[name](value) if name in READERS else value
        for name, value in words.items()
        if value is not None
    }


def _add_flag(group: _Parser, name: str, functions: Sequence[Function], **changes: Any) -> None:
    versions = [found[name] for found in map(flags.parameters, functions) if name in found]
    options = {"help": flags.help_for(name, [*functions, method("fit"), method("moran")])}
    options |= (PARSING[name] if name in PARSING else flags.parsing(versions)) | changes
    default = versions[0].default
    if isinstance(default, str | int | float) and not isinstance(default, bool):
        options["help"] += f" (default: {default})"
    spellings = [flags.flag_of(name), *["--seed"] * (name == "rng")]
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
    for name in flags.parameters(read_table):
        if name not in _PYTHON_ONLY:
            _add_flag(dims if name in _FOR_ANY_INPUT else tables, name, [read_table])


def _add_analysis(parser: argparse.ArgumentParser, command: Command) -> None:
    functions = [method(name) for name in command.methods]
    names = dict.fromkeys(name for each in functions for name in flags.parameters(each))
    group, running = map(parser.add_argument_group, ("analysis", "running"))
    for name in names:
        if name not in (*DIMS, *_PYTHON_ONLY):
            several = {"nargs": "+"} if (command.on_data, name) == ("compare", "weights") else {}
            _add_flag(running if name in _RUNNING else group, name, functions, **several)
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
    if command.on_data not in ("describe", "explain"):
        words = f"first remove these covariates: {PARSING['covariates']['help']}"
        group.add_argument("--adjust", nargs="+", metavar="NAME", help=words)
    if command.local:
        group.add_argument("--local", action="store_true", help="compute each region's share")
    running.add_argument(
        "--scheduler", metavar="ADDRESS", help="a dask cluster, such as tcp://host:8786"
    )


def _add_outputs(parser: argparse.ArgumentParser, name: str) -> None:
    if name != "describe":
        parser.add_argument(
            "-o",
            "--output",
            type=Path,
            required=name != "summary",
            help="the whole result as netCDF or .zarr, its main table as .csv or .gpkg, or a page "
            "to click on as .html",
        )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="also save the overview figure (.png, .pdf, .svg)"
    )


def _add_uncertainty(parser: argparse.ArgumentParser) -> None:
    level = flags.parameters(method("uncertainty"))["level"].default
    parser.add_argument(
        "--uncertainty",
        type=float,
        nargs="?",
        const=level,
        metavar="LEVEL",
        help=f"add intervals (default: {level}) and each mode's stability",
    )
    _add_flag(parser, "n_blocks", [method("uncertainty")], help="the blocks behind --uncertainty")
    parser.add_argument(
        "--rank-tests", action="store_true", help="also print the per-mode tests, which overcount"
    )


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
            epilog=_epilog(command),
            formatter_class=layout,
            allow_abbrev=False,  # so that a new flag cannot make an old script ambiguous
        )
        parser.add_argument("--traceback", action="store_true", help="show where an error arose")
        _add_outputs(parser, name)
        if command.on_data:
            _add_reading(parser)
            _add_analysis(parser, command)
        else:
            parser.add_argument("result", type=Path, metavar="RESULT")
            parser.add_argument("--all", action="store_true", help="print every row of the table")
        if name in ("fit", "summary"):
            _add_uncertainty(parser)
    return main
