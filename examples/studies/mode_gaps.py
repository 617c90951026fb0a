"""The modes under gaps: the level of their tests, and the bias of their sizes."""

import numpy as np

from studies.curves import T, passes, warned
from studies.moran_gaps import Case, simulate

GAPS = ("50% at random", "clouds", "east opens late", "few old, together")


def level(case, permutations, seed):
    rng = np.random.default_rng(seed)
    data = simulate(case, rng)[1]
    data = data / data.std() + 3 * np.sin(6 * T)  # a mean curve that the gaps must not distort
    found, warns = warned(" may explain ", data.mfaspca.fit, permutations=permutations, rng=rng)
    factors, doubted = warned("Gaps", found.mfaspca.factors, permutations, null="signs", rng=rng)
    signs = factors.n_significant * (not doubted)
    quiet = 1 - float(warns)
    return {
        "Warns": float(warns),
        "Unwarned +": quiet * passes(found.pvalue_omnibus[0]),
        "Unwarned −": quiet * passes(found.pvalue_omnibus[1]),
        "Unwarned pattern +": quiet * float(found.n_patterns[0] > 0),
        "Unwarned pattern −": quiet * float(found.n_patterns[1] > 0),
        "Unwarned pattern +, signs": float(signs[0] > 0),
        "Unwarned pattern −, signs": float(signs[1] > 0),
    }


def sizes(case, _, seed):
    rng = np.random.default_rng(seed)
    complete, gappy = simulate(case, rng)
    noise = 0.8 * float(complete.std()) * rng.standard_normal(complete.shape)
    whole, cut = ((each + noise).mfaspca.fit(permutations=0) for each in (complete, gappy))
    names = ("eigenvalue", "moran", "variance_share")
    return {name: float(cut[name][0] / whole[name][0]) for name in names}


def studies():
    cases = [Case(gaps, curves) for curves in ("smooth", "rough") for gaps in GAPS]
    yield "Mode gaps: level", level, cases, ["gaps", "curves"]
    cases = [
        Case(gaps, curves, 1.5)
        for gaps in ("30% at random", *GAPS[:3])
        for curves in ("rough", "smooth")
    ]
    yield "Mode gaps: sizes", sizes, cases, ["gaps", "curves"]
