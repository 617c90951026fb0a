"""Reads `--weights` and `--basis`: a name, or a spec written as in Python."""

from __future__ import annotations

import ast
from pathlib import Path
from types import ModuleType
from typing import Any

from xr_mfaspca import _checks, basis, weights
from xr_mfaspca._errors import InputError
from xr_mfaspca._math.bases.catalogue import resolve
from xr_mfaspca._regions.weighting import named


def _spec(text: str, module: ModuleType, example: str) -> Any:
    """Build a spec from its class name and literal keywords. Nothing is evaluated."""
    classes = [name for name in module.__all__ if name[0].isupper()]
    name = _checks.choice("spec", text.split("(")[0].strip(), classes)
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or call.args:
            raise ValueError("its arguments need names")
        keywords = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
        return getattr(module, name)(**keywords)
    except (SyntaxError, ValueError, TypeError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"Cannot use {text!r}: {reason}. Write it like {example!r}.") from None


def is_weights_file(text: str | None) -> bool:
    return text is not None and Path(text).suffix.lower() in (".gal", ".gwt")


def read_weights(text: str | None) -> Any:
    if text is not None and is_weights_file(text):
        from libpysal import graph

        return (graph.read_gal if text.lower().endswith(".gal") else graph.read_gwt)(text)
    return _spec(text, weights, "KNN(k=6)") if text and "(" in text else named(text)


def read_basis(text: str) -> Any:
    if text.lower() == "none":
        return None
    return _spec(text, basis, "BSpline(n_basis=20)") if "(" in text else resolve(text)
