import itertools
import pickle
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from threadpoolctl import threadpool_info, threadpool_limits

import xr_mfaspca as xm
from tests.helpers import bare, fit, matrix, panel
from xr_mfaspca._math.permutation import engine, nulls
from xr_mfaspca._math.permutation.engine import Statistic
from xr_mfaspca._math.permutation.kernels import quadratic_forms


def permutations(seed, count, start, stop, batch=1000):
    return np.concatenate(list(nulls.draw_permutations(seed, count, start, stop, batch)))


def test_the_stream_is_its_documented_definition_and_never_changes():
    expected = np.random.PCG64(7).random_raw((50, 9)).argsort(axis=1)
    assert_array_equal(permutations(7, 9, 0, 50), expected)
    assert_array_equal(permutations(7, 9, 13, 31, batch=4), expected[13:31])
    assert permutations(0, 6, 0, 2).tolist() == [[3, 2, 1, 0, 4, 5], [5, 2, 0, 1, 4, 3]]


def test_permutations_are_uniform():
    counts = np.unique(permutations(0, 4, 0, 24_000), axis=0, return_counts=True)[1]
    assert counts.size == 24
    assert stats.chisquare(counts).pvalue > 0.001


def test_rng_follows_spec_7_and_the_recorded_seed_repeats_a_run():
    result, state = fit(panel(), permutations=0), np.random.get_state()[1].copy()  # noqa: NPY002
    generator = np.random.default_rng(5)
    runs = [
        result.mfaspca.test(99, rng=rng)
        for rng in (5, generator, generator, None, np.random.SeedSequence(2**70))
    ]
    xr.testing.assert_identical(runs[0], runs[1])
    assert len({run.attrs["seed"] for run in runs}) == 4
    for run in runs:
        xr.testing.assert_identical(run, result.mfaspca.test(99, rng=run.attrs["seed"]))
    assert_array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("density", [0.01, 0.5])
def test_kernel_equals_the_plain_product(monkeypatch, symmetric, density):
    monkeypatch.setattr(quadratic_forms, "_BAND_VALUES", 100)
    monkeypatch.setattr(quadratic_forms, "_SLAB_PRODUCTS", 170)
    rng = np.random.default_rng(0)
    weights = rng.random((300, 300)) * (rng.random((300, 300)) < density) * (1 - np.eye(300))
    weights = weights + weights.T if symmetric else weights
    columns, orders = rng.standard_normal((300, 5)), permutations(0, 300, 0, 200)
    found = quadratic_forms.QuadraticForms(
        columns, sparse.csr_array(weights), symmetric=symmetric
    ).evaluator()(orders)
    assert_allclose(
        found, columns[orders].transpose(0, 2, 1) @ weights @ columns[orders], atol=1e-10
    )


@pytest.mark.parametrize("count", [6, 7])
def test_pvalues_agree_with_full_enumeration(count):
    weights = np.eye(count, k=1) + np.eye(count, k=-1)  # a path: its reversal gives exact ties
    result = fit(bare(count), weights, basis=None, permutations=39_999)
    orders = np.array(list(itertools.permutations(range(count))))
    weights /= weights.sum()
    permuted, scores = result.coefficients.values[orders], result.scores.values[orders]
    values = np.linalg.eigvalsh(permuted.transpose(0, 2, 1) @ weights @ permuted)

    def exact(statistic):
        return np.mean(statistic >= statistic[0] - 1e-9, axis=0)

    for sign, name in ((1, "positive"), (-1, "negative")):
        sizes = np.sort(np.maximum(sign * values, 0))
        own = result.isel(mode=sign * result["mode"].values > 0).sortby("pve", ascending=False)
        ranks = slice(own.sizes["mode"])
        assert_allclose(own.pvalue_componentwise, exact(sizes[:, ::-1])[ranks], atol=0.01)
        assert_allclose(
            own.pvalue_sequential, exact(sizes.cumsum(axis=1)[:, ::-1])[ranks], atol=0.01
        )
        assert_allclose(own.pvalue_omnibus.sel(sign=name), exact(sizes.sum(axis=1)), atol=0.01)
    moran = np.einsum("bik,ij,bjk->bk", scores, weights, scores)
    assert_allclose(
        result.pvalue_moran, np.minimum(1, 2 * np.minimum(exact(moran), exact(-moran))), atol=0.02
    )


def test_ties_are_counted():
    everyone = 1 - np.eye(8)
    result = fit(bare(8), everyone)
    assert (result.pvalue_omnibus == 1).all()
    assert (result.pvalue_componentwise == 1).all()
    moran = bare(8).mfaspca.moran(everyone, permutations=99)
    assert (moran.pvalue == 1).all()
    assert (moran.pvalue_simultaneous == 1).all()


def test_holm_runs_within_a_sign_over_max_rank_modes():
    result = fit(panel(), basis=None, max_rank=3, permutations=199)
    assert result.pvalue_componentwise.notnull().sum() == 6
    for modes in ([1, 2, 3], [-1, -2, -3]):
        raw = result.pvalue_componentwise.sel(mode=modes).values
        expected = [min(1, max(np.sum(raw >= q) * q for q in raw if q <= p)) for p in raw]
        assert_allclose(result.pvalue_componentwise_holm.sel(mode=modes), expected)
    assert_array_equal(
        result.pvalue_omnibus, fit(panel(), basis=None, permutations=199).pvalue_omnibus
    )


def test_kept_null_gives_the_pvalues():
    result = fit(panel(), permutations=0).mfaspca.test(99, keep_null=True, rng=0, chunks=10)
    assert_allclose(
        (1 + (result.null_omnibus >= result.eigenvalue_total).sum("permutation")) / 100,
        result.pvalue_omnibus,
    )
    assert_allclose(
        (1 + (result.null_componentwise >= abs(result.eigenvalue)).sum("permutation")) / 100,
        result.pvalue_componentwise,
    )
    assert "null_omnibus" not in result.mfaspca.test(9)


@pytest.mark.filterwarnings("ignore:No region passes")
@pytest.mark.parametrize("size", [(4, 5), (9, 9), (90, 90)])  # dense, sparse, and in slabs
def test_chunks_and_scheduler_change_nothing(size):
    data = panel(*size)
    result = fit(data, permutations=0)

    def everything(chunks):
        settings = {"permutations": 60, "rng": 3, "chunks": chunks}
        return [
            result.mfaspca.test(keep_null=True, **settings),
            result.mfaspca.factors(**settings),
            data.mfaspca.moran(**settings),
            data.mfaspca.moran(basis=None, **settings),
            data.mfaspca.local_moran(**settings),
        ]

    expected = everything(None)
    for scheduler, chunks in [("synchronous", 1), ("threads", 7), ("threads", 1000)]:
        with dask.config.set(scheduler=scheduler):
            for found, wanted in zip(everything(chunks), expected, strict=True):
                xr.testing.assert_identical(found, wanted)


def test_the_process_scheduler_agrees():
    with dask.config.set(scheduler="processes", num_workers=2):
        found = fit(panel(), chunks=20)
    xr.testing.assert_identical(found, fit(panel()))


@pytest.mark.parametrize("method", ["fit", "fpca"])
def test_compute_false_stays_lazy(method):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    result = getattr(panel().mfaspca, method)(permutations=0)
    with dask.config.set(scheduler=refuse):
        lazy = result.mfaspca.test(99, rng=0, keep_null=True, compute=False)
    assert dask.is_dask_collection(lazy.pvalue_moran)
    eager = result.mfaspca.test(99, rng=0, keep_null=True)
    # A note that depends on the p-values cannot be written before they are computed.
    notes = {key: eager.attrs[key] for key in ("notes", "mfaspca_note_subjects")}
    computed = pickle.loads(pickle.dumps(lazy)).compute()
    xr.testing.assert_identical(computed.assign_attrs(notes), eager)


def test_memory_does_not_grow_with_permutations():
    result, peaks = fit(panel(), permutations=9), []
    with dask.config.set(scheduler="synchronous"):
        for count in (5_000, 50_000):
            tracemalloc.start()
            result.mfaspca.test(count)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def blas_threads():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


class Probe(Statistic):
    n_regions, batch, flops, observed, tolerance = 3, 1, 1.0, np.zeros(1), 0.0

    def __init__(self, action):
        self.action = action

    def evaluator(self):
        return lambda orders: self.action() or np.zeros((len(orders), 1))


def test_tasks_use_one_blas_thread_and_restore_the_setting():
    seen = set()
    with threadpool_limits(2):
        engine.run(Probe(lambda: seen.update(blas_threads())), engine.Plan(4, 0, chunks=1))
        assert (seen, blas_threads()) == ({1}, {2})


def in_a_passing_thread(function, *args):
    """threadpoolctl lets no other thread change a limit while the one that set it lives."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


def test_lazy_tasks_restore_the_setting_too(request):
    limits = in_a_passing_thread(threadpool_limits, 2)
    request.addfinalizer(lambda: in_a_passing_thread(limits.restore_original_limits))
    seen = set()
    probe, plan = Probe(lambda: seen.update(blas_threads())), engine.Plan(40, 0, chunks=1)
    arrays = engine.run_lazily(
        probe, plan, lambda tally: {"p": tally.pvalues("less")}, {"p": (1,)}, keep_null=False
    )
    arrays["p"].compute()
    assert (seen, blas_threads()) == ({1}, {2})


def test_an_interrupt_stops_the_tasks_that_are_running():
    calls, both_running = itertools.count(), threading.Barrier(2)

    def action():
        call = next(calls)
        if call < 2:
            both_running.wait(10)
        if call == 1:
            raise KeyboardInterrupt

    with threadpool_limits(2), dask.config.set(scheduler="threads", num_workers=2):
        with pytest.raises(KeyboardInterrupt):
            engine.run(Probe(action), engine.Plan(10_000_000, 0, chunks=5_000_000))
        assert blas_threads() == {2}
    assert next(calls) < 1_000_000


def test_progress_bar_shows_time_left_only_when_wanted(capsys):
    fit(panel(), progress=True)
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert "left" in shown
    fit(panel())
    assert capsys.readouterr().err == ""


@pytest.mark.filterwarnings("ignore:Unequal variances")  # chance rejections may come with it
def test_omnibus_tests_reject_five_percent_of_noise():
    weights, rng = matrix(panel()), np.random.default_rng(0)
    noise = (xr.DataArray(rng.standard_normal((20, 8)), dims=("region", "t")) for _ in range(600))
    rates = np.mean(
        [fit(data, weights, permutations=99, rng=rng).pvalue_omnibus <= 0.05 for data in noise],
        axis=0,
    )
    assert_allclose(rates, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 600))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"permutations": 10_000_001}, "limit of 10,000,000"),
        ({"permutations": 99.5}, "whole number"),
        ({"chunks": 0}, "chunks must be at least 1"),
        ({"rng": -1}, "rng must be"),
        ({"max_rank": 0}, "max_rank"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(xm.MfaspcaError, match=words):
        fit(panel(), **options)


def test_arrays_that_arrive_unaligned_are_aligned_once():
    probe, buffers = Probe(None), []
    probe.observed = np.arange(9.0)
    sent = pickle.dumps(engine._Job(probe, 0, False), protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(bytearray(b" " + bytes(buffer)))[1:] for buffer in buffers]
    arrived = pickle.loads(sent, buffers=shifted).statistic.observed
    assert arrived.flags.aligned
    assert_array_equal(arrived, probe.observed)
