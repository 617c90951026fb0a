"""One BLAS thread per task: dask supplies the parallelism, and nested threads would contend."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The limit is per process, so the first task in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Condition()
        self._holders = 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limiter = _controller().limit(limits=1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limiter.restore_original_limits()
                    self._lock.notify_all()

    def wait_until_lifted(self, seconds: float) -> None:
        with self._lock:
            self._lock.wait_for(lambda: not self._holders, seconds)


one_blas_thread = _Limit()
