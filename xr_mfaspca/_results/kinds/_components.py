"""What the kinds with scores per mode or factor share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xr_mfaspca._results import headline
from xr_mfaspca._results.kinds._kind import Kind

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


class Components(Kind):
    regional, overview = True, "modes.overview"
    in_overview = 3  # the most maps
    page = "components"

    def worth_reading(self, reader: ResultReader, most: int) -> list[int]:
        """Pick a global component per pattern, `most` in all; and a local one only on evidence.

        Where the tests are saturated they cannot choose, so pick the first mode and stable ones.
        """
        if reader.saturated and reader.stability.known:
            first, *others = headline.leading_modes(reader)
            return [first, *filter(reader.stability.holding, others)][:most]
        labels = sorted(reader[self.component_dim].values.tolist(), key=abs)
        positive, negative = ([label for label in labels if sign * label > 0] for sign in (1, -1))
        counts = np.array([2, 0]) if reader.n_patterns is None else reader.n_patterns
        found = counts > 0 if reader.omnibus is None else (counts > 0) | (reader.omnibus <= 0.05)
        local = negative[: int(found[1] or not positive)]
        if local and not found[0]:
            return negative[: np.clip(counts[1], 1, most)]
        return positive[: np.clip(counts[0], 1, most - len(local))] + local

    def report_rows(self, table: pd.DataFrame, most: int) -> pd.DataFrame:
        return table[np.abs(table.index) <= most // 6]

    def short_table(self, reader: ResultReader) -> pd.DataFrame:
        return self.report_table(reader).loc[self.worth_reading(reader, 5)]

    def by_region(self, reader: ResultReader) -> dict[str, NDArray[Any]]:
        dim, scores = self.component_dim, reader.regions.gather(reader["scores"])
        return {f"{dim}_{label}": scores[:, at] for at, label in enumerate(reader[dim].values)}
