"""Public names, signatures and command-line flags."""

import argparse
import contextlib
import inspect
from unittest import mock

import xr_mfaspca as xm
from tests.released.inputs import case, command, panel


def _signature(item):
    found = {"exists": True}
    if inspect.isclass(item) and issubclass(item, BaseException):
        return found | {base.__name__: True for base in item.__mro__}
    if inspect.isroutine(item) or inspect.isclass(item):
        for position, (name, parameter) in enumerate(inspect.signature(item).parameters.items()):
            facts = {"keyword": parameter.kind != parameter.POSITIONAL_ONLY}
            if parameter.kind != parameter.KEYWORD_ONLY:
                facts["position"] = position
            if parameter.default is not parameter.empty:
                facts["default"] = repr(parameter.default)
            found[name] = facts
    return found


@case(name=["xm", "basis", "datasets", "simulate", "weights"])
def module(name):
    owner = xm if name == "xm" else getattr(xm, name)
    return {name: _signature(getattr(owner, name)) for name in owner.__all__}


@case(name=["DataArray", "Dataset", "plot"])
def accessor(name):
    result = panel().mfaspca.fit(permutations=0)
    owner = {"DataArray": panel().mfaspca, "Dataset": result.mfaspca, "plot": result.mfaspca.plot}
    names = [method for method in dir(owner[name]) if not method.startswith("_")]
    return {method: _signature(getattr(owner[name], method)) for method in names}


@case()
def flags():
    """The topic "cli" checks their defaults and choices, by their effects."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit(0)
        ) as parse,
        contextlib.suppress(SystemExit),
    ):
        command("summary result.nc")
    parser = parse.call_args.args[0]
    (commands,) = (item for item in parser._actions if isinstance(item, argparse._SubParsersAction))
    return {
        name: {flag: True for action in each._actions for flag in action.option_strings}
        for name, each in {"main": parser, **commands.choices}.items()
    }
