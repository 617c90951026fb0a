"""What each command does."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask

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


def _own_arguments(options: Namespace) -> tuple[str, dict[str, Any]]:
    """Return the accessor's method for this command, and the arguments that only it takes."""
    if options.command == "moran":
        method = "local_moran" if options.local else "moran"
        return method, {"alternative": options.alternative, "alpha": options.alpha}
    counts = options.n_modes
    if counts and not (len(counts) == 2 and all(count.isdecimal() for count in counts)):
        raise InputError(
            "--n-modes takes two counts, of positive and of negative modes, as in 3 2."
        )
    return "fit", {
        "center": "published" if options.center == "published" else True,
        "n_modes": tuple(map(int, counts)) if counts else None,
        "max_rank": options.max_rank,
    }


def _analyse(options: Namespace) -> None:
    weights_file = Path(options.weights) if specs.is_weights_file(options.weights) else None
    read = [path for path in (options.input, options.geometry, weights_file) if path]
    outputs.check(options.output, options.plot, read)
    method, arguments = _own_arguments(options)
    arguments |= {
        name: getattr(options, name)
        for name in ("scale", "islands", "permutations", "rng", "chunks", "progress")
    }
    arguments |= {
        "weights": specs.read_weights(options.weights),
        "basis": specs.read_basis(options.basis),
    }
    with ExitStack() as stack:
        data, dims = inputs.read_input(options, stack)
        if options.scheduler:
            stack.enter_context(_scheduler(options.scheduler))
        result = getattr(data.mfaspca, method)(**arguments, **dims)
    outputs.save(result, options.output)
    if options.plot:
        with outputs.replacing(options.plot) as new:
            result.mfaspca.plot.overview().savefig(new, dpi=200)
    print(report.describe(result, whole=False))


def run(options: Namespace) -> None:
    if options.command != "summary":
        return _analyse(options)
    with inputs.open_dataset(options.result) as result:
        print(report.describe(result, whole=options.all))
