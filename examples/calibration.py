"""Measure the level, power and coverage of everything in the package. Tests are at the 5% level.

It prints the tables of docs/calibration.md. The studies are in the folder `studies`.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import dask
import pandas as pd
from studies import (
    anomalies,
    counts,
    covariates,
    eofs,
    gaussian,
    hotspots,
    intervals,
    mode_gaps,
    modes,
    moran_gaps,
    permutations,
    time_relations,
    variances,
)
from threadpoolctl import threadpool_limits

import xr_mfaspca as xm


def start_worker():
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    warnings.simplefilter("ignore", xm.MfaspcaWarning)


def print_row(case, fields, cells, *, first):
    if first:
        print(f"| {' | '.join([*fields, *cells])} |\n|{'---|' * (len(fields) + len(cells))}")
    print(
        f"| {' | '.join([*(str(getattr(case, field)) for field in fields), *cells.values()])} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--permutations", type=int, default=999)
    parser.add_argument("--only", nargs="+", default=[""], help="studies whose titles start so")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="2 runs of each study's first case, to check that it works",
    )
    options = parser.parse_args()
    runs, draws = (2, 19) if options.quick else (options.runs, options.permutations)
    some, only = slice(1 if options.quick else None), tuple(options.only)
    every = [
        study
        for module in (
            permutations,
            variances,
            intervals,
            gaussian,
            anomalies,
            modes,
            mode_gaps,
            covariates,
            moran_gaps,
            hotspots,
            eofs,
            counts,
            time_relations,
        )
        for study in module.studies()
    ]
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=start_worker) as pool:
        for study, (title, measure, cases, fields) in enumerate(every):
            if not title.startswith(only):
                continue
            print(f"\n{title}: percent of {runs} runs ± Monte Carlo standard error\n")
            for index, case in list(enumerate(cases))[some]:
                seeds = [(study, index, run) for run in range(runs)]
                rates = 100 * pd.DataFrame(
                    pool.map(partial(measure, case, draws), seeds, chunksize=10)
                )
                cells = {
                    test: f"{rates[test].mean():.1f}±{rates[test].sem():.1f}" for test in rates
                }
                print_row(case, fields, cells, first=not index)
        if "Gaussian cuts".startswith(only):
            print(f"\nGaussian cuts: percent of {10 * runs} permutations beyond its 5% cut\n")
            cases = gaussian.CASES[some]
            found = pool.map(
                gaussian.true_levels, cases, [10 * runs] * len(cases), range(len(cases))
            )
            for index, (case, cells) in enumerate(zip(cases, found, strict=True)):
                print_row(case, case._fields, cells, first=not index)


if __name__ == "__main__":
    main()
