"""Progress bars. Every layer may import this."""

from __future__ import annotations

import importlib.util
import sys
from typing import Any, Protocol

import tqdm

_PATIENCE = 2.0  # seconds before an unrequested bar appears


class Bar(Protocol):
    disable: bool

    def update(self, amount: int) -> object: ...


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def progress_bar(show: bool | None, total: int, description: str) -> Any:
    """Return a tqdm bar. With `show=None` it appears only for long work that someone can see."""
    kind: Any = tqdm.tqdm
    notebook = _in_notebook()
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if show is False or not (show or watched):
        return _Silent()
    if notebook and importlib.util.find_spec("ipywidgets"):
        kind = importlib.import_module("tqdm.notebook").tqdm
    return kind(
        total=total,
        desc=description,
        delay=0 if show else _PATIENCE,
        leave=bool(show),
        miniters=1,
        smoothing=0,
        bar_format="{l_bar}{bar}| {elapsed} gone, {remaining} left",
    )


class _Silent:
    """Stands in for a bar. Even a disabled tqdm starts a thread."""

    disable = True

    def __enter__(self) -> _Silent:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, amount: int) -> None:
        return None
