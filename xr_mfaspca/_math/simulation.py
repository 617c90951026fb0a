"""The data-generating processes of the paper and its supplement."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from xr_mfaspca._math.arrays import Bools, Floats, Sparse


def autoregress(signal: Floats, weights: Sparse, rho: float) -> Floats:
    """Return (I − ρW)⁻¹ signal, with regions along the first axis."""
    system = sparse.csc_array(sparse.eye_array(len(signal)) - rho * weights)
    solver = splu(system, permc_spec="MMD_AT_PLUS_A")
    return solver.solve(signal.reshape(len(signal), -1)).reshape(signal.shape)


def trend_and_process(
    shape: tuple[int, ...], t: Floats, length_scale: float, rng: np.random.Generator
) -> Floats:
    """Return αt + u(t), with α uniform on (−3, 3) and cov(u) = exp(−|s − t| / length_scale)."""
    slopes = rng.uniform(-3, 3, (*shape, 1))
    process = rng.standard_normal((t.size, *shape))
    for step, memory in enumerate(np.exp(-np.diff(t) / length_scale), start=1):  # it is Markov
        process[step] = memory * process[step - 1] + np.sqrt(1 - memory**2) * process[step]
    return slopes * t + np.moveaxis(process, 0, -1)


def waveforms(t: Floats, in_cluster: Bools, rng: np.random.Generator) -> Floats:
    """Return u h(t) + (1 − u) h(t ± 4) + f, with the minus sign inside the cluster."""

    def peak(x: Floats) -> Floats:
        return np.maximum(6 - np.abs(x - 11), 0)

    share, level = rng.uniform(size=(in_cluster.size, 1)), rng.standard_normal((in_cluster.size, 1))
    return share * peak(t) + (1 - share) * peak(t + np.where(in_cluster, -4, 4)[:, None]) + level
