"""A description of the public surface, and a small program that uses it.

`tests/reference/release_66d21e8.json` is what `record()` returned under that release. Never record
it again: a later release gets a file of its own.
"""

import argparse
import inspect
import warnings

import numpy as np

import xr_mfaspca as xm
from tests.helpers import field, panel


def _parameters(function):
    return [
        [name, parameter.kind.name, repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def signatures():
    data = panel()
    result = data.mfaspca.fit(basis="fpca", permutations=0)
    owners = {"data": data.mfaspca, "result": result.mfaspca, "plot": result.mfaspca.plot}
    found = {
        f"{owner}.{name}": getattr(methods, name)
        for owner, methods in owners.items()
        for name in dir(methods)
        if not name.startswith("_")
    }
    for module in (xm, xm.basis, xm.datasets, xm.simulate, xm.weights):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {
        name: _parameters(item)
        for name, item in found.items()
        if callable(item) and not name.endswith(("Error", "Warning"))
    }


def flags(parser):
    (commands,) = (item for item in parser._actions if isinstance(item, argparse._SubParsersAction))
    return {
        f"{name} {flag}": [repr(action.nargs), repr(action.default), list(action.choices or [])]
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def _results():
    data, seeded = panel(5, 6), {"permutations": 199, "rng": 7}
    gappy = data.where(np.random.default_rng(1).random(data.shape) > 0.1)
    for basis in ("fpca", "pace", "bspline", "fourier", None):
        yield f"fit {basis}", data.mfaspca.fit(basis=basis, **seeded)
        yield f"moran {basis}", data.mfaspca.moran(basis=basis, **seeded)
        yield f"local_moran {basis}", data.mfaspca.local_moran(basis=basis, **seeded)
        if basis:
            yield f"gaps {basis}", gappy.mfaspca.fit(basis=basis, scale=True, **seeded)
    for weights in ("knn", "radial", "power", "exponential", "double_power", "shared_boundary"):
        yield weights, data.mfaspca.fit(weights, basis="fpca", **seeded)
    yield "published", data.mfaspca.fit(basis="pace", center="published", **seeded)
    yield "stpca", data.mfaspca.stpca(**seeded)
    yield "fpca", data.mfaspca.fpca(basis="fpca", **seeded)
    # Release 66d21e8 left the cells' areas out of `variance` and `moran`.
    grid = field().mfaspca.fit(basis="bspline", **seeded)
    yield "grid", grid.drop_vars(["variance", "moran"])
    yield "grid factors", grid.mfaspca.factors(**seeded).drop_vars("moran")
    yield "grid moran", field().mfaspca.moran(basis=None, **seeded)
    untested = data.mfaspca.fit(basis="fpca", permutations=0)
    yield "test", untested.mfaspca.test(99, rng=np.random.default_rng(3))
    yield "large seed", untested.mfaspca.test(99, rng=2**62 + 1)
    yield "used generator", untested.mfaspca.test(99, rng=np.random.default_rng(3).spawn(1)[0])
    yield "factors", untested.mfaspca.factors(**seeded)
    yield "transform", untested.mfaspca.transform(gappy).to_dataset()
    yield "reconstruct", untested.mfaspca.reconstruct([1, -1]).to_dataset()
    yield "smooth", gappy.mfaspca.smooth("bspline").to_dataset()


def numbers():
    """Return up to 12 evenly spaced values of each array that the program gives."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.MfaspcaWarning)
        return {
            f"{title}: {name}": array.values.ravel()[:: -(-array.size // 12)].tolist()
            for title, result in _results()
            for name, array in result.data_vars.items()
        }


def record(parser):
    return {"signatures": signatures(), "flags": flags(parser), "numbers": numbers()}
