"""Running work on threads, or on whichever dask scheduler is current."""

from __future__ import annotations

import pickle
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import dask
import dask.local
import scipy.linalg  # noqa: F401 (loads SciPy's BLAS before the libraries are listed)
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from xr_mfaspca._math.arrays import blocks
from xr_mfaspca._progress import Bar

_MAX_PIECE_BYTES = 2**22  # bytes; distributed warns of graphs above 10 MB
_LONG_SECONDS = 30  # a longer wait gets a warning
_FLOPS_PER_SECOND = 4e10  # of one core


@cache
def _blas_libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _limit_blas() -> Any:
    return _blas_libraries().limit(limits=1)


@contextmanager
def _limit_from_another_thread() -> Iterator[None]:
    with ThreadPoolExecutor(1, "xr-mfaspca-blas") as keeper:
        held = ExitStack()
        try:
            keeper.submit(lambda: held.enter_context(_limit_blas())).result()
            yield
        finally:
            keeper.submit(held.close).result()


class _SharedLimit:
    """Limits BLAS to one thread per task, because dask already supplies the parallelism.

    Depending on the library, a limit holds for the process or for one thread. And threadpoolctl
    lets only the thread that set a process-wide limit lift it. So while any task runs, a thread
    kept for the purpose holds the limit, and within that each task sets its own.
    """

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
            with _limit_blas():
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


Item = TypeVar("Item")
Result = TypeVar("Result")


def _client() -> Any:
    """Return the dask.distributed client in use, or None for a local scheduler."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "nthreads") else None


def _in_worker_task() -> bool:
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "execution_state")


def local_threads() -> int:
    """Count the threads that this process may use."""
    if _in_worker_task() or get_scheduler() is dask.local.get_sync:
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def threads() -> int:
    """Count the threads that a graph would run on."""
    client = _client()
    return (sum(client.nthreads().values()) if client else 0) or local_threads()


def long_wait(flops: float) -> str:
    """Say how long work will take if that is over half a minute, and else return "".

    The estimate uses no clock, so a script gets its notice always or never.
    """
    seconds = flops / _FLOPS_PER_SECOND / threads()
    if seconds <= _LONG_SECONDS:
        return ""
    return f"about {seconds / 60:.0f} minutes" if seconds > 90 else "about a minute"


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map in order on this machine's cores, with only a few results waiting at a time."""
    items, count = list(items), local_threads()
    if count == 1 or len(items) < 2:
        yield from map(work, items)
        return

    def limited(item: Item) -> Result:
        with one_blas_thread():
            return work(item)

    waiting: deque[Future[Result]] = deque()
    with one_blas_thread(), ThreadPoolExecutor(count, "xr-mfaspca") as pool:
        for item in items:
            waiting.append(pool.submit(limited, item))
            if len(waiting) > count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _unpickle_pieces(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))


def share_with_workers(value: object, *, now: bool = True) -> Delayed:
    """Make one node of what many tasks need, so that each worker gets it once.

    It travels as tasks, not by scatter, so the scheduler can supply it again if a worker dies.
    A large value for a graph that runs `now` is submitted in pieces.
    """
    name = f"mfaspca-data-{uuid.uuid4().hex}"  # hashing the data would cost a pass over them
    if now and (client := _client()):
        content = pickle.dumps(value, protocol=5)
        if len(content) > _MAX_PIECE_BYTES:
            pieces = [
                client.submit(bytes, content[part], pure=False)
                for part in blocks(len(content), _MAX_PIECE_BYTES)
            ]
            return delayed(_unpickle_pieces)(*pieces, dask_key_name=name)
    return delayed(value, name=name, traverse=False)


@contextmanager
def _free_to_wait() -> Iterator[None]:
    """Give up a worker's thread while its task waits for others, or a full cluster deadlocks."""
    if not _in_worker_task():
        yield
        return
    from distributed import worker_client

    with worker_client():
        yield


def _tick(_: object, amount: int) -> int:
    return amount


def _on_cluster(client: Any, total: Delayed, steps: Sequence[tuple[Delayed, int]], bar: Bar) -> Any:
    """Run `compute` on a dask.distributed cluster."""
    from distributed import as_completed

    # Watching the steps themselves would hold all their results in memory.
    with dask.annotate(priority=1):  # or the ticks would wait behind the work
        ticks = [delayed(_tick)(*step) for step in steps if not bar.disable]
    result, *watched = client.compute([total, *ticks], optimize_graph=False)
    try:
        with _free_to_wait():
            for _, done in as_completed(watched, with_results=True, loop=client.loop):
                bar.update(done)
            return result.result()
    finally:
        client.cancel([result, *watched])


def compute(total: Delayed, steps: Sequence[tuple[Delayed, int]], bar: Bar) -> Any:
    """Compute `total`, and advance `bar` by each of the `steps` within it as that ends."""
    if client := _client():
        return _on_cluster(client, total, steps, bar)
    sizes = {task.key: size for task, size in steps}

    def finished(key: object, *_: object) -> None:
        bar.update(sizes.get(key, 0))

    with one_blas_thread():  # the caller may hold a limit that only it can change
        callbacks = [*Callback.active, (None, None, None, finished, None)]
        return total.compute(optimize_graph=False, callbacks=callbacks)


def lazy_array(pieces: Sequence[tuple[Callable[[], Any], tuple[int, ...]]]) -> Any:
    """Return a dask array of floats from functions that each make a chunk of the given shape."""
    import dask.array

    name = f"curves-{uuid.uuid4().hex}"
    rest = pieces[0][1][1:]
    graph = {(name, at, *(0 for _ in rest)): (piece[0],) for at, piece in enumerate(pieces)}
    chunks = (tuple(shape[0] for _, shape in pieces), *((size,) for size in rest))
    return dask.array.Array(graph, name, chunks, dtype=float)
