"""The result of `rotate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from xr_mfaspca._results.kinds._components import Components

if TYPE_CHECKING:
    from xr_mfaspca._results.reader import ResultReader


class Rotate(Components):
    settings = ("method",)
    leading = ("scores", "eigenfunctions", "variance_share", "moran", "observed", "retained")
    long_names: ClassVar[Mapping[str, str]] = {
        "rotation": "orthogonal matrix that turns the fit's modes into these"
    }
    in_overview = 6
    columns = ("variance_share", "variance", "moran")
    next_calls = ("plot.overview()", "explore()", "zones()", "reconstruct()", "summary()")

    def title(self, reader: ResultReader) -> str:
        return f"{reader.result.attrs['method']}, rotated"

    def worth_reading(self, reader: ResultReader, most: int) -> list[int]:
        return reader["mode"].values.tolist()[:most]

    def report_rows(self, table: pd.DataFrame, most: int) -> pd.DataFrame:
        return table.head(most)

    def short_table(self, reader: ResultReader) -> pd.DataFrame:
        return self.summary(reader).filter(["variance_share", "moran"]).head(10)


KIND = Rotate()
