"""A program written against a release keeps working, and its seeds keep their p-values."""

import numpy as np
from numpy.testing import assert_allclose

from tests.helpers import reference
from tests.project import released
from xr_mfaspca._cli.arguments import build_parser

RELEASE = reference("release_66d21e8")
CORRECTED = {"'fpca'": "'auto'", "'sequential'": "None"}  # defaults; see docs/upgrading.md


def test_released_signatures_only_gain_optional_keywords():
    today = released.signatures()
    for name, parameters in RELEASE["signatures"].items():
        known = [parameter[0] for parameter in parameters]
        kept = [parameter for parameter in today[name] if parameter[0] in known]
        assert [item[:2] for item in kept] == [item[:2] for item in parameters], name
        for (_, _, old), (_, _, new) in zip(parameters, kept, strict=True):
            assert new in (old, CORRECTED.get(old)), name
        for added, kind, default in today[name]:
            assert added in known or (kind == "KEYWORD_ONLY" and "empty" not in default), name


def test_released_flags_stay():
    today = released.flags(build_parser())
    for flag, (count, _, choices) in RELEASE["flags"].items():
        assert today[flag][0] == count or flag.endswith(" input"), flag
        assert set(choices) <= set(today[flag][2]), flag


def test_released_numbers_and_pvalues_stay():
    today = released.numbers()
    for name, values in RELEASE["numbers"].items():
        tolerance = 1e-11 if "pvalue" in name else 1e-7 * np.nanmax(np.abs(values))
        assert_allclose(today[name], values, rtol=0, atol=tolerance, err_msg=name)
