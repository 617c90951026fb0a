"""What each command does."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xr_mfaspca._analyses.options import IntervalOptions
from xr_mfaspca._analyses.uncertainty import uncertainty
from xr_mfaspca._cli import inputs, outputs, report, specs
from xr_mfaspca._errors import InputError, require


def _scheduler(address: str) -> Any:
    if address in ("threads", "processes", "synchronous"):
        return dask.config.set(scheduler=address)
    distributed = require("distributed", "distributed", "--scheduler")
    try:
        return distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a dask scheduler at {address} ({error}). Check the address, which "
            "looks like tcp://host:8786, and that the scheduler is running."
        ) from None


def _mode_counts(counts: tuple[str, ...] | None) -> tuple[int, ...] | None:
    if counts and not (len(counts) == 2 and all(count.isdecimal() for count in counts)):
        raise InputError(
            "--n-modes takes two counts, of positive and of negative modes, as in 3 2."
        )
    return tuple(map(int, counts)) if counts else None


def _lags(words: tuple[str, ...]) -> int | list[float]:
    try:
        return int(words[0]) if len(words) == 1 else list(map(float, words))
    except ValueError:
        raise InputError(
            "--lags takes a number of orders, or band edges, as in 0 100 250."
        ) from None


def _own_arguments(options: Namespace) -> tuple[str, dict[str, Any]]:
    """Return the accessor's method for this command, and the arguments that only it takes."""
    if options.command == "moran" and options.local:
        if options.null != "permutation" or options.interval:
            raise InputError("--local has neither --null nor --interval. Leave them out.")
        return "local_moran", {"alternative": options.alternative, "alpha": options.alpha}
    if options.permutations == "auto":
        raise InputError("--permutations auto is for moran --local. Give a number.")
    own: dict[str, Any] = {"null": options.null}
    if options.command == "moran":
        return "moran", own | {
            name: getattr(options, name) for name in ("alternative", "alpha", "interval")
        }
    if options.command == "correlogram":
        return "correlogram", own | {
            "alternative": options.alternative,
            "lags": _lags(options.lags),
        }
    own["center"] = "published" if options.center == "published" else True
    if options.n_modes:
        own["n_modes"] = _mode_counts(options.n_modes)
    return (
        ("compare", own)
        if options.command == "compare"
        else ("fit", own | {"max_rank": options.max_rank})
    )


def _weights_given(options: Namespace) -> list[str | None]:
    return options.weights if options.command == "compare" else [options.weights]


def _analysed(options: Namespace) -> xr.Dataset:
    method, arguments = _own_arguments(options)
    arguments |= {
        name: getattr(options, name)
        for name in ("scale", "islands", "permutations", "rng", "chunks", "progress")
    }
    arguments |= {"basis": specs.read_basis(options.basis), "anomalies": options.anomalies}
    weights = {text: specs.read_weights(text) for text in _weights_given(options)}
    with ExitStack() as stack:
        given = inputs.read_input(options, stack)
        arguments["region_weights"], given = inputs.region_weights(
            options.region_weights, given, options, stack
        )
        for text, item in weights.items():
            if isinstance(item, Path):
                weights[text] = specs.weights_in_file(item, given, options)
        arguments["weights"] = weights if method == "compare" else weights[options.weights]
        if options.scheduler:
            stack.enter_context(_scheduler(options.scheduler))
        return getattr(given.data.mfaspca, method)(**arguments, **given.dims)


def _saved_result(path: Path) -> xr.Dataset | None:
    if not inputs.is_dataset(path):
        return None
    with inputs.open_dataset(path) as data:
        return data.load() if "mfaspca_format" in data.attrs else None


def _result(options: Namespace) -> xr.Dataset:
    if options.command == "summary":
        with inputs.open_dataset(options.result) as result:
            return result.load()
    if options.command == "zones":
        fitted = _saved_result(options.input) or _analysed(options)
        return fitted.mfaspca.zones(options.n_zones, modes=options.modes)
    return _analysed(options)


def run(options: Namespace) -> None:
    if options.command == "summary":
        read = [options.result]
    else:
        files = [Path(str(text)) for text in _weights_given(options) if specs.is_weights_file(text)]
        read = [path for path in (options.input, options.geometry, *files) if path]
    outputs.check(options, read)
    wanted = getattr(options, "uncertainty", None)
    if getattr(options, "n_blocks", None) is not None and wanted is None:
        raise InputError("--n-blocks belongs to --uncertainty. Give that too.")
    intervals = (
        None
        if wanted is None
        else IntervalOptions.checked("--uncertainty", wanted, options.n_blocks)
    )
    result = _result(options)
    result = result if intervals is None else uncertainty(result, intervals)
    if options.output:
        outputs.save(result, options.output)
    if options.plot:
        with outputs.replacing(options.plot) as new:
            result.mfaspca.plot.overview().savefig(new, dpi=200)
    print(
        report.describe(
            result,
            whole=getattr(options, "all", False),
            ranks=getattr(options, "rank_tests", False),
        )
    )
