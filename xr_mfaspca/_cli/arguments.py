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


def _add_analysis_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    parser.add_argument(
        "input", type=Path, metavar="INPUT", help="a netCDF file, Zarr store or CSV table"
    )
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="the result: netCDF, or Zarr if it ends in .zarr",
    )
    add(
        "--plot", type=Path, metavar="FILE", help="also save the overview figure (.png, .pdf, .svg)"
    )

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
    add("--crs", help="the geometry's CRS, such as EPSG:4326, if the file has none")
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

    add = parser.add_argument_group("CSV (detected where left out)").add_argument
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
        help="a name such as queen or knn, a spec such as 'Radial(radius=120)', or a .gal or .gwt "
        "file (default: rook for polygons, knn for points, lattice for grids)",
    )
    add(
        "--basis",
        default="fpca",
        metavar="SPEC",
        help="fpca (default), pace, bspline, fourier, none, or a spec such as 'FPCA(pve=0.999)'",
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
        type=int,
        default=999,
        metavar="N",
        help="0 skips the tests (default: 999)",
    )
    add(
        "--rng",
        "--seed",
        type=int,
        metavar="SEED",
        help="the seed; the one in use is always recorded",
    )
    return group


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

    add = _add_analysis_options(command("fit", "Fit and test mfasPCA.")).add_argument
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
    add(
        "--max-rank",
        type=int,
        default=20,
        metavar="N",
        help="modes of each sign to test (default: 20)",
    )

    add = _add_analysis_options(
        command("moran", "Compute and test functional Moran's I.")
    ).add_argument
    add("--local", action="store_true", help="compute each region's share instead")
    add(
        "--alternative",
        choices=["two-sided", "greater", "less"],
        default="two-sided",
        help="default: two-sided",
    )
    add("--alpha", type=float, default=0.05, help="the level of the envelope (default: 0.05)")

    add = command("summary", "Print a saved result.").add_argument
    add("result", type=Path, metavar="RESULT")
    add("--all", action="store_true", help="print every row of a long table")
    return parser
