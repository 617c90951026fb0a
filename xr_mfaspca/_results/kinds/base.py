"""What describes a kind of result. Saving, `summary`, the findings and the exports follow it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._results.clusters import Cluster
from xr_mfaspca._results.reader import ResultReader
from xr_mfaspca._results.schema import LONG_NAMES


class Kind:
    """The description of one kind of result. A subclass changes what differs for its kind."""

    topic = "Analysis of"  # the title starts with this, and goes on with the variables
    leading: tuple[str, ...] = ()  # its most important variables, in order
    long_names: ClassVar[Mapping[str, str]] = {}  # of variables that `schema` does not name
    columns: tuple[str, ...]  # of `summary`; the first decides the rows, the others may be absent
    other_columns: tuple[str, ...] = ()  # that its exported table has besides, apart from scores
    regional = False  # whether it is a map, with the columns of `by_region`
    overview: str  # the function in `_plots` that draws it from the Dataset, as "module.function"
    page = "by_columns"  # if regional: the function in `_explore.contents` that fills its page
    next_calls: tuple[str, ...] = ("plot.overview()", "summary()")
    allows_for_covariates = False  # whether its tests use `RegionWeighting.residual_space`

    def in_order(self, names: Iterable[str]) -> list[str]:
        """Sort variables by importance. An array per variable has that variable as a suffix."""

        def rank(name: str) -> int:
            fits = (at for at, key in enumerate(self.leading) if name.startswith(f"{key}_"))
            known = name in self.leading
            return self.leading.index(name) if known else next(fits, len(self.leading))

        plain = {*LONG_NAMES, *self.long_names} - set(self.leading)
        return sorted(names, key=lambda name: len(self.leading) if name in plain else rank(name))

    def findings(self, reader: ResultReader) -> list[str]:
        """Return what the result says, in whole sentences. The first one is the answer."""
        return []

    def summary(self, reader: ResultReader) -> pd.DataFrame:
        result, (first, *others) = reader.result, self.columns
        dims, columns = reader[first].dims, [first, *(n for n in others if n in result.data_vars)]
        table = result[columns].reset_coords(drop=True).to_dataframe(dims)[columns]
        text = [name for name in columns if result[name].dtype.kind in "OSUT"]
        table = table.assign(**self.pvalue_flags(reader))
        return table.astype(dict.fromkeys(text, str))  # a file gives text back in another type

    def pvalue_flags(self, reader: ResultReader) -> dict[str, str]:
        """Return the column `pvalue_caveat` for tables, if the result's p-values may not hold."""
        attrs = reader.result.attrs
        caveats = [attrs["pvalue_caveat"]] if "pvalue_caveat" in attrs else []
        if "adjustment_caveat" in attrs:
            caveats.append("does not allow for all that was adjusted for")
        return {"pvalue_caveat": "; ".join(caveats)} if caveats and attrs["permutations"] else {}

    def strongest_rows(self, reader: ResultReader) -> pd.DataFrame:
        """Return the table under the findings, with plain headers and the strongest rows first."""
        return self.summary(reader)

    def clusters(self, reader: ResultReader) -> list[Cluster]:
        """Return the connected groups of significant regions, the largest first."""
        return []

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        """Return the columns of a map, for all regions in the data's order."""
        names = [name for name in self.columns if name in reader.result.data_vars]
        columns = {name: reader.regions.gather(reader[name]) for name in names}
        flags = self.pvalue_flags(reader).items()
        return columns | {name: np.full(reader.regions.size, text, object) for name, text in flags}

    def export_order(self, reader: ResultReader) -> Ints | slice:
        """Return the order of the regions in an exported table or map."""
        return slice(None)
