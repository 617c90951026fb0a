"""The engine on a dask.distributed cluster of processes, on this machine's loopback address."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from distributed.diagnostics.plugin import WorkerPlugin

from tests.helpers import assert_same_fit, field, fit, panel
from xr_mfaspca._cli.main import main


@pytest.fixture
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


class Watcher(WorkerPlugin):
    """Counts arrivals of the shared data and finished tasks. It can kill its worker in mid-run."""

    name = "watcher"

    def __init__(self, marker=None):
        self.marker, self.arrivals, self.tasks, self.reported_after = marker, 0, 0, []

    def transition(self, key, start, finish, **kwargs):
        if finish != "memory":
            return
        self.arrivals += str(key).startswith("mfaspca-data")
        self.tasks += "permute" in str(key)
        if "tick" in str(key):
            self.reported_after.append(self.tasks)
        if self.marker and self.tasks == 3:
            try:
                os.close(os.open(self.marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


def on_threads(work):

    with dask.config.set(scheduler="threads"):
        return work()


def test_a_cluster_gives_the_same_result_and_gets_the_data_once(client, capsys, tmp_path):
    data = panel(12, 12)
    client.run(lambda: __import__("xr_mfaspca._math.permutation.engine").__name__)
    client.register_plugin(Watcher())
    found = fit(data, permutations=4_000, chunks=100, progress=True)
    assert "100%" in capsys.readouterr().err
    counts = client.run(lambda dask_worker: vars(dask_worker.plugins["watcher"]))
    assert [worker["arrivals"] for worker in counts.values()] == [
        2,
        2,
    ]  # the modes' tests, and the count of patterns
    assert min(task for worker in counts.values() for task in worker["reported_after"]) < 15
    assert sum(worker["tasks"] for worker in counts.values()) >= 40
    xr.testing.assert_identical(found, on_threads(lambda: fit(data, permutations=4_000)))

    lazy = data.chunk(region=50).mfaspca.moran(rng=0, chunks=100)
    xr.testing.assert_allclose(lazy, on_threads(lambda: data.mfaspca.moran(rng=0)))
    xr.testing.assert_identical(found.mfaspca.test(4_000, rng=0, compute=False).compute(), found)

    data.mfaspca.encode().to_netcdf(tmp_path / "in.nc")
    options = ["--rng", "0", "--permutations", "4000", "--scheduler", client.scheduler.address]
    assert main(["fit", str(tmp_path / "in.nc"), "-o", str(tmp_path / "out.nc"), *options]) == 0
    np.testing.assert_array_equal(
        xr.load_dataset(tmp_path / "out.nc").pvalue_moran, found.pvalue_moran
    )


def test_a_killed_worker_changes_nothing(client, tmp_path):
    data, marker = panel(12, 12), tmp_path / "killed"
    client.register_plugin(Watcher(str(marker)))
    found = fit(data, permutations=2_000, chunks=50)
    assert marker.exists()
    xr.testing.assert_identical(found, on_threads(lambda: fit(data, permutations=2_000)))


def test_a_worker_killed_while_expanding_changes_nothing(client, tmp_path):
    data, marker = field(points=60), tmp_path / "killed"
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.05)

    def fatal(block):
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return block
        return os.kill(os.getpid(), signal.SIGKILL)

    lazy = data.chunk(time=20, lat=2)
    lazy = lazy.copy(data=lazy.data.map_blocks(fatal, meta=np.empty((0, 0, 0))))
    found = fit(lazy, anomalies="trend")
    assert marker.exists()
    assert_same_fit(found, on_threads(lambda: fit(data, anomalies="trend")))


def test_fits_that_fill_the_cluster_as_tasks_finish(client):
    data = panel()

    def task(seed):
        import xr_mfaspca  # noqa: F401

        return data.chunk(region=7).mfaspca.fit(permutations=49, rng=seed)

    for seed, future in enumerate(client.map(task, range(3))):
        assert_same_fit(future.result(timeout=120), on_threads(lambda s=seed: fit(data, rng=s)))


def test_threads_leave_the_configuration_alone(client):
    result, before = fit(panel(), permutations=0), deepcopy(dask.config.config)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: result.mfaspca.test(99, rng=seed, chunks=20), range(16)))
    assert dask.config.config == before
