"""Counts with populations: false alarms, lasting spots, and the words of the histories.

"Ohio" has the real expected lung cancer deaths of 88 counties over 21 years, and "Ohio, non-white"
those of a small part of each population. "Thin third" is a lattice of 12 × 12 cells over 21 years,
whose western third expects 0.5 cases a year, and the rest about 30. In "Thin half", the western
half expects 0.1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

import xr_mfaspca as xm

CHANGES = ["emerging hot", "fading hot", "hot episode"]
# Each course says in which of the 21 years the block's risk is raised.
COURSES = {"steady": np.s_[:], "last 7 years": np.s_[14:], "years 8 to 13": np.s_[7:13]}
THIN_PARTS = {"Thin third": (4, 0.5), "Thin half": (6, 0.1)}  # columns, and their cases a year


class Case(NamedTuple):
    populations: str
    values: str = "excess"
    risk: float = 1
    course: str = "steady"


@cache
def expected_counts(populations):
    """Return the expected counts, and a block of neighbouring regions."""
    if populations in THIN_PARTS:
        columns, cases = THIN_PARTS[populations]
        sizes = np.random.default_rng(0).lognormal(0, 0.5, (12, 12, 1)) * np.ones(21)
        expected = xr.DataArray(sizes, dims=("y", "x", "year"))
        expected = expected * xr.where(expected.x < columns, cases, 30)
        return expected, (abs(expected.y - 5.5) < 2) & (abs(expected.x - 7.5) < 2)
    ohio = xm.datasets.ohio_lung_cancer()
    if populations == "Ohio, non-white":
        ohio = ohio.sel(race=ohio.race[1:])
    scores = ohio.mfaspca.excess("population", strata=["gender", "race"])
    expected = scores.copy(data=scores.expected_count.values)
    expected = expected.drop_vars(["observed_count", "expected_count"])
    neighbours = expected.mfaspca.weights("queen").neighbors["Franklin"]
    return expected, expected.county.isin(["Franklin", *neighbours])


def simulate(case, rng):
    expected, block = expected_counts(case.populations)
    raised = xr.zeros_like(expected.year, bool)
    raised[COURSES[case.course]] = True
    mean = expected * xr.where(block & raised, case.risk, 1).variable
    counts = expected.copy(data=rng.poisson(mean.fillna(0)))
    return getattr(counts.mfaspca, case.values)(expected), block


def level(case, permutations, seed):
    rng = np.random.default_rng(seed)
    data = simulate(case, rng)[0]
    found = data.mfaspca.hotspots(rng=rng)
    fit = data.mfaspca.fit(permutations=permutations, rng=rng)
    pattern, warned = fit.pvalue_omnibus[0] <= 0.05, "Unequal variances" in fit.attrs["notes"]
    return {
        "Any spot": float(found.spot.any()),
        "Any lasting spot": float(found.lasting.any()),
        "A pattern": float(pattern),
        "Unwarned": float(pattern and not warned),
    }


def histories(case, _, seed):
    rng = np.random.default_rng(seed)
    data, block = simulate(case, rng)
    found = data.mfaspca.hotspots(rng=rng)
    shares = {
        "Found": (found.lasting == 1) | (found.spot == 1).any("year"),
        "Lasting": found.lasting == 1,
        "Persistent": found.history == "persistent hot",
        "Said to change": found.history.isin(CHANGES),
        "Emerging": found.history == "emerging hot",
        "Episode": found.history == "hot episode",
    }
    return {name: float((marks & block).sum() / block.sum()) for name, marks in shares.items()}


def studies():
    cases = [Case(name) for name in ("Ohio", "Ohio, non-white", *THIN_PARTS)]
    yield "Counts: level", level, [*cases, Case("Thin third", "rates")], ["populations", "values"]
    cases = [Case("Ohio", risk=1.3), Case("Ohio", risk=2), Case("Thin third", risk=1.3)]
    cases += [Case("Ohio", risk=1.6, course=course) for course in list(COURSES)[1:]]
    yield "Counts: histories", histories, cases, ["populations", "risk", "course"]
