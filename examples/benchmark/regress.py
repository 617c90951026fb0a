"""Time `regress` beside the bare matrix products that its draws need, in seconds of CPU."""

import time

import numpy as np
import xarray as xr
from defaults import globe
from timing import report, start


def cpu_seconds(work, *arguments, **options):
    begin = time.process_time()
    work(*arguments, **options)
    return time.process_time() - begin


def products(field, rows):
    """Multiply the field by 999 series for each lag."""
    for block in rows:
        block @ field


def main():
    quick = start(__doc__)
    (height, width, steps), rounds = ((9, 18, 48), 1) if quick else ((90, 180, 480), 3)
    rng = np.random.default_rng(0)
    data = globe(rng.standard_normal((steps, height, width)), "MS")
    index = xr.DataArray(rng.standard_normal(steps), {"time": data.time})
    field = data.values.reshape(steps, -1)
    data[:36, :4, :4].mfaspca.regress(index, permutations=9)  # loads the libraries
    for max_lag in (0, 2):
        rows = rng.standard_normal((2 * max_lag + 1, 999, steps))
        ours, theirs = np.transpose(
            [
                (
                    cpu_seconds(data.mfaspca.regress, index, max_lag=max_lag, progress=False),
                    cpu_seconds(products, field, rows),
                )
                for _ in range(rounds)
            ]
        )
        work = f"regress, {height * width:,} x {steps}, max_lag={max_lag}"
        report(work, "its matrix products", ours, theirs, floor=True)


if __name__ == "__main__":
    main()
