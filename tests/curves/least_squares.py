"""Anomalies by one dense regression, written without the package."""

import numpy as np


def by_least_squares(values, design, base):
    """One regression on every region's terms and on a dummy for each point."""
    (count, size), width = values.shape, design.shape[1]
    used = (~np.isnan(values) & base).ravel()
    whole = np.hstack([np.kron(np.eye(count), design), np.tile(np.eye(size), (count, 1))])
    found = np.linalg.lstsq(whole[used], values.ravel()[used], rcond=1e-10)[0]
    shift = np.linalg.lstsq(design[base], found[-size:][base])[0]  # the mean curve holds no term
    return values - (found[:-size].reshape(count, width) + shift) @ design.T
