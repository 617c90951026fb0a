"""Runs a command: reads the input, calls the accessor, and writes the outputs."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xr_mfaspca import Anomalies, read_table
from xr_mfaspca._cli import inputs, messages, outputs, parser, second_input
from xr_mfaspca._cli.inputs import is_dataset, open_dataset
from xr_mfaspca._cli.messages import without_calls
from xr_mfaspca._cli.parser import COMMANDS, DIMS, Command, accessor_method, arguments_for
from xr_mfaspca._errors import InputError, each_warning_once, printable, require, warn
from xr_mfaspca._preparation.options import IntervalOptions


def _use_scheduler(address: str) -> Any:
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


def _method_on_data(command: Command, options: Namespace) -> str:
    """Return the method to call, unless a flag was given that only its alternative takes."""
    assert command.on_data is not None
    if command.local is None:
        return command.on_data
    local = options.local
    name, other = (command.local, command.on_data) if local else (command.on_data, command.local)
    taken = parser.parameters(accessor_method(name))
    for key, value in arguments_for(accessor_method(other), options).items():
        if key not in taken and value != parser.parameters(accessor_method(other))[key].default:
            cause = "does not go with --local" if local else "needs --local"
            raise InputError(f"{parser.flag_of(key)} {cause}. Leave it out.")
    if getattr(options, "permutations", None) == "auto" and not local:
        raise InputError("--permutations auto is for moran --local. Give a number.")
    return name


def _weights_given(options: Namespace) -> list[str]:
    given = getattr(options, "weights", None)
    return [given] if isinstance(given, str) else given or []


def _apply_adjust(data: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Follow `--adjust`. It takes over the anomalies, which must come before the regression."""
    if "adjust" in arguments:
        shared = {key: arguments.get(key) for key in ("region_weights", "progress", *DIMS)}
        covariates, anomalies = arguments.pop("adjust"), arguments.pop("anomalies", None)
        anomalies = None if anomalies == "auto" else anomalies  # the analysis then chooses them
        data = data.mfaspca.adjust(covariates, anomalies=anomalies, **shared)
    return data, arguments


def _anomalies(options: Namespace) -> Anomalies | None:
    if not any(getattr(options, name, None) for name in ("anomalies", "base", "standardize")):
        return None
    return Anomalies(*options.anomalies or (), base=options.base, standardize=options.standardize)


def _anomalies_of_field(options: Namespace) -> Anomalies | str | None:
    """Read `--anomalies` for a command whose default is "auto". The word none means None."""
    words = tuple(options.anomalies or ["auto"])
    if words not in (("auto",), ("none",)):
        return _anomalies(options)
    if options.base or options.standardize:
        raise InputError(
            "--base and --standardize need to know what to remove. Add --anomalies seasonal, or "
            "--anomalies mean."
        )
    return "auto" if words == ("auto",) else None


def _read_arguments(
    command: Command, options: Namespace, stack: ExitStack
) -> tuple[Any, dict[str, Any]]:
    """Return the data, and the arguments for the command's method on them."""
    arguments = arguments_for(accessor_method(_method_on_data(command, options)), options)
    if command.on_fit:
        for name in parser.parameters(accessor_method(command.on_fit)):
            arguments.pop(name, None)
    taken = parser.parameters(accessor_method(_method_on_data(command, options)))
    if ("anomalies" in taken and taken["anomalies"].default == "auto") or (
        command.on_data == "lags" and options.anomalies
    ):
        arguments["anomalies"] = _anomalies_of_field(options)
    elif (anomalies := _anomalies(options)) is not None:
        arguments["anomalies"] = anomalies
    if "basis" in arguments:
        arguments["basis"] = inputs.read_basis(arguments["basis"])
    weights = {text: inputs.read_weights(text) for text in _weights_given(options)}
    given = inputs.read_input(options.input, arguments_for(read_table, options), stack)
    needs_map = command.on_data not in ("describe", "adjust") and arguments.get("spatial", True)
    if not weights and needs_map:
        inputs.require_geometry(given)
    population: dict[str, Any] = {}
    if options.population:
        population, given = inputs.take_columns([options.population], "population", given, stack)
    elif options.strata:
        raise InputError("--strata standardises counts, so it needs --population. Give that too.")
    if arguments.get("region_weights", "area") not in ("area", "auto"):
        found, given = inputs.take_columns([options.region_weights], "region_weights", given, stack)
        arguments["region_weights"] = found[options.region_weights]
    for key in ("covariates", "adjust"):
        if names := getattr(options, key, None):
            arguments[key], given = inputs.take_columns(names, key, given, stack)
    for text, item in weights.items():
        if isinstance(item, Path):
            weights[text] = inputs.read_weights_from_file(
                item, given, options.weights_values, diagonal=command.on_data == "hotspots"
            )
    if weights:
        several = isinstance(options.weights, list)
        arguments["weights"] = weights if several else weights[options.weights]
    arguments |= second_input.read_second_input(options, stack)
    if options.scheduler:
        stack.enter_context(_use_scheduler(options.scheduler))
    if population:
        given = inputs.as_excess(given, population[options.population])
    dims = {name: dim for name, dim in given.dims.items() if name in taken}
    return _apply_adjust(given.data, arguments | dims)


def _load_saved_result(paths: list[Path]) -> xr.Dataset | None:
    if len(paths) > 1 or not is_dataset(paths[0]):
        return None
    with open_dataset(paths[0]) as data:
        return data.load() if "mfaspca_format" in data.attrs else None


def _warn_of_unused_flags(command: Command, options: Namespace) -> None:
    """Warn of flags that only a new fit would follow."""
    own = {*parser.parameters(accessor_method(str(command.on_fit))), "chunks", "progress"}
    given = [*arguments_for(read_table, options), *arguments_for(accessor_method("fit"), options)]
    others = ("base", "standardize", "adjust", "population")
    given += [name for name in others if getattr(options, name, None)]
    if unused := [parser.flag_of(name) for name in dict.fromkeys(given) if name not in own]:
        warn(
            f"{options.input[0]} is a saved fit and keeps its settings, so these have no effect: "
            f"{' '.join(unused)}. To use them, give the data as the input."
        )


def _compute_result(
    command: Command, options: Namespace, stack: ExitStack
) -> tuple[xr.Dataset, Any]:
    """Return the result, and the data if they were read. Their files stay open with `stack`."""
    if command.on_data is None:
        with open_dataset(options.result) as saved:
            return saved.load(), None
    result, data = _load_saved_result(options.input) if command.on_fit else None, None
    if result is None:
        with each_warning_once():  # the warnings of the reading become the result's notes too
            data, arguments = _read_arguments(command, options, stack)
            result = getattr(data.mfaspca, _method_on_data(command, options))(**arguments)
        if getattr(options, "adjust", None) and _anomalies(
            options
        ):  # the analysis saw only the residuals
            result.attrs["anomalies"] = str(_anomalies(options))
    else:
        _warn_of_unused_flags(command, options)
    if command.on_fit is not None:
        arguments = arguments_for(accessor_method(command.on_fit), options)
        result = getattr(result.mfaspca, command.on_fit)(**arguments)
    return result, data


def _print_description(data: Any, arguments: dict[str, Any], plot: Path | None) -> None:
    for line in str(data.mfaspca.describe(**arguments)).split("\n"):
        print(printable(without_calls(line)))
    if plot:
        outputs.save_figure(data.mfaspca.plot.data(**arguments), plot)


def _describe(command: Command, options: Namespace) -> None:
    with ExitStack() as stack:
        _print_description(*_read_arguments(command, options, stack), options.plot)


def _adjust(command: Command, options: Namespace) -> None:
    """Save residual curves. They are data, not a result, so their description is printed."""
    if options.output.suffix.lower() in (".csv", ".gpkg", ".html", ".htm"):
        raise InputError(
            "Only netCDF and Zarr keep what later tests need to know of the covariates. End the "
            "output's name in .nc or .zarr."
        )
    with ExitStack() as stack, each_warning_once():
        data, arguments = _read_arguments(command, options, stack)
        residuals = data.mfaspca.adjust(**arguments)
        dims = {name: arguments.get(name) for name in DIMS}
        saved = residuals.mfaspca.encode()
        # This list tells a later run that it may replace the file.
        saved.attrs["mfaspca_residuals"] = " ".join(sorted(map(str, saved.variables)))
        outputs.save(saved, options.output, options.input[0])
        _print_description(residuals, dims, options.plot)


def _couple(command: Command, options: Namespace, read: list[Path], **page_options: Any) -> None:
    """Save and print a result for each of the two fields."""
    other_paths = (
        second_input.beside(options.output),
        options.plot and second_input.beside(options.plot),
    )
    outputs.check_outputs(*other_paths, [options.other, *read], "couple")
    with ExitStack() as stack:
        with each_warning_once():
            data, arguments = _read_arguments(command, options, stack)
            results = data.mfaspca.couple(**arguments)
        fields = [
            (data, read[0], options.output, options.plot),
            (arguments["other"], options.other, *other_paths),
        ]
        for result, (own, source, output, plot) in zip(results, fields, strict=True):
            outputs.save(result, output, source, own, **page_options)
            if plot:
                outputs.save_figure(result.mfaspca.plot.overview(), plot)
            print(messages.format_result(result, vars(options), whole=False, ranks=False))
            print(printable(f"Saved in {output}."), end="\n\n")


def _interval_options(options: Namespace) -> IntervalOptions | None:
    level, n_blocks = getattr(options, "uncertainty", None), getattr(options, "n_blocks", None)
    if level is None and n_blocks is not None and hasattr(options, "uncertainty"):
        raise InputError("--n-blocks belongs to --uncertainty. Give that too.")
    return (
        None if level is None else IntervalOptions.from_arguments("--uncertainty", level, n_blocks)
    )


def run(options: Namespace) -> None:
    command, output = COMMANDS[options.command], getattr(options, "output", None)
    if command.on_data is None:
        read, kind = [options.result], None
    else:
        files = [Path(text) for text in _weights_given(options) if inputs.is_weights_file(text)]
        files += second_input.second_paths(options)
        read = [path for path in (*options.input, options.geometry, *files) if path]
        kind = command.on_fit or _method_on_data(command, options)
    outputs.check_outputs(output, options.plot, read, kind)
    if kind == "describe":
        return _describe(command, options)
    if kind == "adjust":
        return _adjust(command, options)
    page_options = {} if options.megabytes is None else {"megabytes": options.megabytes}
    if page_options and not (output and outputs.is_page(output)):
        raise InputError("--megabytes limits a page. Give an output that ends in .html.")
    if kind == "couple":
        return _couple(command, options, read, **page_options)
    intervals = _interval_options(options)
    with ExitStack() as stack:
        result, data = _compute_result(command, options, stack)
        if intervals is not None:
            result = result.mfaspca.uncertainty(intervals.level, n_blocks=intervals.n_blocks)
        if output:
            outputs.save(result, output, read[0], data, **page_options)
    if options.plot:
        outputs.save_figure(result.mfaspca.plot.overview(), options.plot)
    whole, ranks = getattr(options, "all", False), getattr(options, "rank_tests", False)
    print(messages.format_result(result, vars(options), whole=whole, ranks=ranks))
