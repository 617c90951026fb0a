"""The flags that are not written as their Python arguments are, and how to read them."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from xr_mfaspca._errors import InputError


class _Names(argparse.Action):
    """Takes names apart or joined by commas: `--region lat lon` or `--region lat,lon`."""

    def __call__(
        self, parser: object, namespace: object, values: object, option: object = None
    ) -> None:
        assert isinstance(values, list)
        setattr(namespace, self.dest, tuple(",".join(values).split(",")))


_NAMES = {"nargs": "+", "action": _Names, "metavar": "NAME"}
_PAIRS = {"nargs": "+", "action": "extend"}

# Options for argparse, in the place of those that follow from the signature. A flag that is
# repeated for several values may stand right before INPUT, which a list of words would swallow.
PARSING: dict[str, dict[str, Any]] = {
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
    "variables": {"nargs": "+", "metavar": "NAME"},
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
    "rng": {"type": int, "metavar": "SEED", "help": "the seed; the one in use is always recorded"},
}


def _one_or_all(items: Any) -> Any:
    return items[0] if len(items) == 1 else items


def _mode_counts(words: tuple[str, ...]) -> Any:
    if len(words) > 2 or not all(word.isdecimal() for word in words):
        raise InputError(
            "--n-modes takes the count of positive modes, or two counts, of positive and of "
            "negative modes, as in 3 2."
        )
    return _one_or_all(tuple(map(int, words)))


def _lags(words: tuple[str, ...]) -> int | list[float]:
    try:
        return int(words[0]) if len(words) == 1 else list(map(float, words))
    except ValueError:
        raise InputError(
            "--lags takes a number of orders, or band edges, as in 0 100 250."
        ) from None


def _pairs(words: list[str], usage: str) -> list[tuple[str, str]]:
    for word in words:
        if "=" not in word:
            raise InputError(f"{usage}, not {word!r}.")
    return [word.partition("=")[::2] for word in words]


def _where(words: list[str]) -> dict[str, tuple[str, ...]]:
    found: dict[str, tuple[str, ...]] = {}
    for name, value in _pairs(words, "--where takes COLUMN=VALUE, as in sex=T"):
        found[name] = (*found.get(name, ()), value)
    return found


def _header(words: list[str]) -> Any:
    if len(words) == 1 and words[0].lower() == "none":
        return None
    if not all(word.isdecimal() for word in words):
        raise InputError("--header takes row numbers from 0, as in 0 1, or none.")
    return _one_or_all(list(map(int, words)))


def _sheets(words: list[str]) -> Any:
    """Take a short number for a position. A longer one is a name, such as a year."""
    return _one_or_all([int(w) if w.isdecimal() and len(w) < 3 else w for w in words])


# From the words after a flag to the Python argument.
READERS: dict[str, Callable[[Any], Any]] = {
    "on": lambda words: [] if words == [""] else _one_or_all(words),  # [] is the row numbers
    "variable": _one_or_all,
    "where": _where,
    "rename": lambda words: dict(_pairs(words, "--rename takes OLD=NEW")),
    "header": _header,
    "sheet": _sheets,
    "center": lambda word: word if word == "published" else True,
    "n_modes": _mode_counts,
    "lags": _lags,
}
