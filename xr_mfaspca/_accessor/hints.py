"""Type aliases for the public signatures. Only type checkers import this."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from geopandas import GeoDataFrame, GeoSeries
from libpysal.graph import Graph
from libpysal.weights import W
from scipy.sparse import sparray, spmatrix

from xr_mfaspca._anomalies import Anomalies as _Anomalies
from xr_mfaspca._anomalies import Kind
from xr_mfaspca._checks import Alternative as Alternative
from xr_mfaspca._checks import Islands as Islands
from xr_mfaspca._checks import Null as Null
from xr_mfaspca._math.bases.base import Basis as _Basis
from xr_mfaspca._math.weights.specs import Spec

Weights: TypeAlias = (
    str | Spec | Graph | W | pd.DataFrame | xr.DataArray | np.ndarray | sparray | spmatrix | None
)
Basis: TypeAlias = str | _Basis | Mapping[Hashable, str | _Basis | None] | None
Rng: TypeAlias = int | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator | None
Dim: TypeAlias = str | tuple[str, str] | None
Anomalies: TypeAlias = Kind | tuple[Kind, ...] | _Anomalies | None
RegionWeights: TypeAlias = (
    Literal["area"] | xr.DataArray | pd.Series | Mapping[Hashable, float] | None
)
_Covariate: TypeAlias = (
    str | pd.DataFrame | pd.Series | Mapping[Any, Any] | xr.DataArray | xr.Dataset
)
Covariates: TypeAlias = _Covariate | Sequence[_Covariate]
Outline: TypeAlias = GeoDataFrame | GeoSeries | Literal["coast", False] | None
