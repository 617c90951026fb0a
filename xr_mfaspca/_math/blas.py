"""One BLAS thread per task: dask supplies the parallelism, and nested threads would contend.

Depending on the library, a limit holds for the process or for one thread. And threadpoolctl lets
only the thread that set a process-wide limit lift it. So while any task runs, a thread kept for
the purpose holds the limit, and within that each task sets its own.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _limit() -> Any:
    return _libraries().limit(limits=1)


@contextmanager
def _limit_from_another_thread() -> Iterator[None]:
    with ThreadPoolExecutor(1, "xr-mfaspca-blas") as keeper:
        held = ExitStack()
        try:
            keeper.submit(lambda: held.enter_context(_limit())).result()
            yield
        finally:
            keeper.submit(held.close).result()


class _SharedLimit:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._holders = 0
        self._held = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._changed:
            if not self._holders:
                self._held.enter_context(_limit_from_another_thread())
            self._holders += 1
        try:
            with _limit():
                yield
        finally:
            with self._changed:
                self._holders -= 1
                if not self._holders:
                    self._held.close()
                    self._changed.notify_all()

    def wait_until_lifted(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._holders, seconds)


one_blas_thread = _SharedLimit()
