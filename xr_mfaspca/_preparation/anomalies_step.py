"""The step that removes each region's own mean, cycles or trend."""

from __future__ import annotations

from dataclasses import dataclass

from xr_mfaspca._curves import anomalies
from xr_mfaspca._math.anomalies import removed
from xr_mfaspca._math.arrays import Floats, NamedArrays
from xr_mfaspca._math.passes.curves import Curves
from xr_mfaspca._preparation.step import Context, PreparedVariable, Step


@dataclass(frozen=True)
class AnomaliesStep(Step):
    design: Floats | None  # the functions that are fitted to each curve, and removed

    @classmethod
    def fit(cls, item: PreparedVariable, context: Context) -> AnomaliesStep:
        if not context.options.anomalies:
            return cls(None)
        design = anomalies.design(context.options.anomalies, item.variable.axes)
        item.curves, item.removed = removed(item.curves, design)
        return cls(design)

    def apply(self, curves: Curves) -> Curves:
        return curves if self.design is None else removed(curves, self.design)[0]

    def arrays(self) -> NamedArrays:
        return {} if self.design is None else {"anomalies": self.design}

    @classmethod
    def from_arrays(cls, arrays: NamedArrays) -> AnomaliesStep:
        return cls(arrays.get("anomalies"))
