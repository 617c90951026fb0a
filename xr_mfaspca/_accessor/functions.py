"""The functions at the top of the package."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import xarray as xr

from xr_mfaspca import _checks
from xr_mfaspca._errors import InputTypeError

if TYPE_CHECKING:
    from os import PathLike

    import pandas as pd
    from geopandas import GeoDataFrame


def read_table(
    source: str | PathLike[str] | pd.DataFrame,
    geometry: str | PathLike[str] | GeoDataFrame | None = None,
    on: Hashable | None = None,
    *,
    region: str | Sequence[str] | None = None,
    t: str | Sequence[str] | None = None,
    variable: str | Sequence[str] | None = None,
    variables: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    unmatched: Literal["raise", "drop"] = "raise",
    sheet: str | int | None = None,
    layer: str | None = None,
    crs: str | int | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
) -> xr.Dataset:
    """Read a table, long or wide, as curves with geometry attached.

    Every row and column is used, or reported by name. Where two readings fit, the error gives both,
    and the option that chooses.

    Parameters
    ----------
    source : path, DataFrame or GeoDataFrame
        CSV or TSV, also compressed or zipped; Excel (the ``excel`` extra); Parquet (the ``parquet``
        extra); or a map with the data in its columns, which brings its own geometry.
    geometry : path or GeoDataFrame, optional
    on : hashable, optional
        The geometry's column of region labels. The default is its index.
    region : str or list of str, optional
        The table's column of regions. Several are joined into one label.
    t : str or (str, str), optional
        The column along the curves, or two for a 2-D domain. A wide table needs none.
    variable : str or list of str, optional
        The columns that tell the variables apart. The default is those that vary within a region
        and point.
    variables : list of str, optional
        Use only these variables.
    where : dict, optional
        Keep the rows with this value, or one of these, in each column: ``{"sex": "T"}``.
    unmatched : {"raise", "drop"}, default "raise"
        What to do with regions that the geometry lacks, such as aggregates. ``"drop"`` leaves them
        out with one warning, and lists them in ``attrs["unmatched"]``.
    sheet : str or int, optional
        The sheet of a workbook, or the file in a zip archive.
    layer, crs : optional
        The geometry's layer, and its CRS where the file has none or a wrong one.
    encoding, decimal, date_format : str, optional
        Such as ``"cp1250"``, ``","`` and ``"%d/%m/%Y"``, where they cannot be detected.

    Returns
    -------
    xarray.Dataset
        One data variable per variable, over the regions and `t`. Text that describes a region
        becomes a coordinate, and ``attrs["left_out"]`` names the columns that were not used.

    Examples
    --------
    >>> import pandas as pd
    >>> import xr_mfaspca as xm
    >>> table = pd.DataFrame({"code": ["a", "b"], "pop_2010": [1, 2], "pop_2020": [3, 5]})
    >>> xm.read_table(table)["pop"].sel(t=2020).values
    array([3., 5.])
    """
    from xr_mfaspca._regions.attachment import UNMATCHED
    from xr_mfaspca._tables.options import TableOptions, as_names
    from xr_mfaspca._tables.reading import as_dataset, read_curves
    from xr_mfaspca._tables.sources import read_geometry

    if not isinstance(where, Mapping | None):
        raise InputTypeError(f"where must be a dict, such as {{'sex': 'T'}}, not {where!r}.")
    options = TableOptions(
        on,
        as_names(region),
        as_names(t),
        as_names(variable),
        as_names(variables),
        {str(name): as_names(values) for name, values in (where or {}).items()},
        _checks.choice("unmatched", unmatched, UNMATCHED),
        sheet,
        layer if geometry is None else None,
        encoding,
        decimal and _checks.choice("decimal", decimal, (".", ",")),
        date_format,
    )
    return as_dataset(read_curves(source, read_geometry(geometry, layer, crs), crs, options))
