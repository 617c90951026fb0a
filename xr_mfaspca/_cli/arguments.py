"""The command line's options and help."""

from __future__ import annotations

import argparse
from pathlib import Path

from xr_mfaspca._version import __version__

_EXAMPLES = {
    "fit": [
        "xr-mfaspca fit tas.nc -o fit.nc --plot fit.png",
        "xr-mfaspca fit table.csv --geometry counties.gpkg --on code --scale -o fit.nc",
        "xr-mfaspca fit stations.nc --weights 'KNN(k=6)' --basis 'BSpline(n_basis=20)' -o fit.zarr",
    ],
    "moran": ["xr-mfaspca moran table.csv --geometry counties.gpkg --on code -o moran.nc"],
    "zones": ["xr-mfaspca zones fit.nc --n-zones 5 -o zones.gpkg --plot zones.png"],
    "correlogram": ["xr-mfaspca correlogram tas.nc --anomalies mean --lags 0 500 1000 -o lags.nc"],
    "compare": ["xr-mfaspca compare panel.gpkg --weights rook knn 'KNN(k=8)' -o weights.csv"],
    "summary": ["xr-mfaspca summary fit.nc"],
}


def _epilog(*commands: str) -> str:
    return "\n  ".join(["examples:", *(line for name in commands for line in _EXAMPLES[name])])


class _Names(argparse.Action):
    """Takes names apart or joined by commas: `--region lat lon` or `--region lat,lon`."""

    def __call__(
        self, parser: object, namespace: object, values: object, option: object = None
    ) -> None:
        assert isinstance(values, list)
        setattr(namespace, self.dest, tuple(",".join(values).split(",")))


def _count_or_auto(text: str) -> int | str:
    return text if text == "auto" else int(text)


_count_or_auto.__name__ = "number"  # argparse names the type in its error


def _add_outputs(parser: argparse.ArgumentParser, *, required: bool) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=required,
        help="the whole result as netCDF or .zarr, or its main table as .csv or .gpkg",
    )
    add(
        "--plot", type=Path, metavar="FILE", help="also save the overview figure (.png, .pdf, .svg)"
    )


def _add_analysis_options(
    parser: argparse.ArgumentParser, *, several_weights: bool = False
) -> argparse._ArgumentGroup:
    parser.add_argument(
        "input",
        type=Path,
        metavar="INPUT",
        help="netCDF, Zarr, a table (CSV, Excel, Parquet) or a map with data",
    )
    _add_outputs(parser, required=True)

    add = parser.add_argument_group(
        "regions and dimensions (found by name where left out)"
    ).add_argument
    add(
        "--geometry",
        type=Path,
        metavar="FILE",
        help="boundaries or points, in any format that GeoPandas reads",
    )
    add("--on", metavar="COLUMN", help="the geometry's column of region labels")
    add("--layer", help="the geometry's layer, if the file has several")
    add("--crs", help="the geometry's CRS, such as EPSG:4326, if the file has none or a wrong one")
    add(
        "--unmatched",
        choices=["raise", "drop"],
        default="raise",
        help="what to do with regions that the geometry lacks (default: raise)",
    )
    add(
        "--region",
        nargs="+",
        action=_Names,
        default=(),
        metavar="NAME",
        help="the dimension or column of regions; two for a grid",
    )
    add("--variable", metavar="NAME", help="the dimension or column that labels the variables")
    add(
        "--t",
        nargs="+",
        action=_Names,
        default=(),
        metavar="NAME",
        help="the dimension or column along the curves; two for a 2-D domain",
    )
    add("--variables", nargs="+", default=(), metavar="NAME", help="use only these variables")

    add = parser.add_argument_group("tables (detected where left out)").add_argument
    add(
        "--where",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep only these rows; repeat a column to allow several values",
    )
    add("--sheet", help="the sheet of a workbook, or the file in a zip archive")
    add("--encoding", help="such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")

    add = parser.add_argument_group("running").add_argument
    add("--chunks", type=int, metavar="N", help="permutations per task; never changes the result")
    add("--scheduler", metavar="ADDRESS", help="a dask cluster, such as tcp://host:8786")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="default: for long work in a terminal",
    )

    group = parser.add_argument_group("analysis")
    add = group.add_argument
    add(
        "--weights",
        metavar="SPEC",
        nargs="+" if several_weights else None,
        required=several_weights,
        help="a name such as queen or knn, a spec such as 'Radial(radius=120)', or a .gal, .gwt or "
        ".kwt file (default: rook for polygons, knn for points, lattice for grids)",
    )
    add(
        "--weights-values",
        choices=["links", "weights"],
        help="whether to ignore or to use the third column of a .gwt or .kwt file",
    )
    add(
        "--anomalies",
        nargs="+",
        action=_Names,
        metavar="KIND",
        help="remove each region's own mean, seasonal cycle or trend: mean, seasonal, trend",
    )
    add(
        "--region-weights",
        metavar="NAME",
        help="area, a column of the geometry, or a variable of the input, such as population",
    )
    add(
        "--null",
        choices=["permutation", "signs", "gaussian"],
        default="permutation",
        help="signs allows for unequal variances; gaussian is quick for many regions",
    )
    add(
        "--basis",
        default="auto",
        metavar="SPEC",
        help="auto (default), fpca, pace, bspline, fourier, none, or a spec: 'FPCA(pve=0.999)'",
    )
    add("--scale", action="store_true", help="give all variables the same variance")
    add(
        "--islands",
        choices=["warn", "raise", "drop", "nearest"],
        default="warn",
        help="what to do with regions without neighbours (default: warn)",
    )
    add(
        "--permutations",
        type=_count_or_auto,
        default=999,
        metavar="N",
        help="0 skips the tests; moran --local also takes auto (default: 999)",
    )
    add(
        "--rng",
        "--seed",
        type=int,
        metavar="SEED",
        help="the seed; the one in use is always recorded",
    )
    return group


def _add_mode_options(group: argparse._ActionsContainer, *, ranks: bool = True) -> None:
    add = group.add_argument
    add(
        "--center",
        choices=["mean", "true", "published"],
        type=str.lower,
        default="mean",
        metavar="{mean,published}",
        help="published only reproduces the paper's tables (default: mean)",
    )
    add(
        "--n-modes",
        nargs="+",
        action=_Names,
        metavar="N",
        help="the most positive and negative modes to keep, as in 3 2",
    )
    if ranks:
        add(
            "--max-rank",
            type=int,
            default=20,
            metavar="N",
            help="modes of each sign to test (default: 20)",
        )


def _add_report_options(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add(
        "--uncertainty",
        type=float,
        nargs="?",
        const=0.95,
        metavar="LEVEL",
        help="add intervals (default: 0.95) and each mode's stability",
    )
    add("--n-blocks", type=int, metavar="N", help="the blocks behind --uncertainty (default: 6)")
    add("--rank-tests", action="store_true", help="also print the per-mode tests, which overcount")


def _add_alternative(group: argparse._ActionsContainer) -> None:
    choices = ["two-sided", "greater", "less"]
    group.add_argument(
        "--alternative", choices=choices, default="two-sided", help="default: two-sided"
    )


def build_parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "xr-mfaspca",
        description="Find spatial patterns in curves.",
        epilog=_epilog(*_EXAMPLES),
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # Without abbreviations, a new option cannot make an old script ambiguous.
        added = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=_epilog(name),
            formatter_class=layout,
            allow_abbrev=False,
        )
        added.add_argument(
            "--traceback", action="store_true", help="on an error, show where it arose"
        )
        return added

    fit = _add_analysis_options(command("fit", "Fit and test mfasPCA."))
    _add_mode_options(fit)
    _add_report_options(fit)

    add = (
        moran := _add_analysis_options(command("moran", "Compute and test functional Moran's I."))
    ).add_argument
    add("--local", action="store_true", help="compute each region's share instead")
    _add_alternative(moran)
    add("--alpha", type=float, default=0.05, help="the level of the envelope (default: 0.05)")
    add("--interval", type=float, metavar="LEVEL", help="add pointwise intervals, as in 0.95")

    zones = _add_analysis_options(
        command("zones", "Group regions into zones, from a saved fit or from data.")
    )
    _add_mode_options(zones)
    zones.add_argument("--n-zones", type=int, metavar="N", help="default: chosen from the data")
    zones.add_argument(
        "--modes", type=int, nargs="+", metavar="MODE", help="default: the leading positive ones"
    )

    lags = _add_analysis_options(
        command("correlogram", "Compute Moran's I by neighbour order or distance.")
    )
    _add_alternative(lags)
    lags.add_argument(
        "--lags",
        nargs="+",
        action=_Names,
        default=("5",),
        metavar="N",
        help="a number of neighbour orders (default: 5), or band edges in km",
    )

    compare = command("compare", "Fit under several weights, in one table.")
    _add_mode_options(_add_analysis_options(compare, several_weights=True), ranks=False)

    summary = command("summary", "Print a saved result, or plot or convert it.")
    summary.add_argument("result", type=Path, metavar="RESULT")
    summary.add_argument("--all", action="store_true", help="print every row of a long table")
    _add_outputs(summary, required=False)
    _add_report_options(summary)
    return parser
