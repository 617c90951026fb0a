"""The functions at the top of the package."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import xarray as xr

from xr_mfaspca._errors import each_warning_once

if TYPE_CHECKING:
    from os import PathLike

    import pandas as pd
    from geopandas import GeoDataFrame

    Table: TypeAlias = str | PathLike[str] | pd.DataFrame


class _Default(str):
    """A default, which can be told from the same word given by hand."""


_RAISE_UNLESS_THE_MAP_IS_FULL: Any = _Default("raise")


def read_table(
    source: Table | Sequence[Table] | Mapping[str, Table],
    geometry: str | PathLike[str] | GeoDataFrame | None = None,
    on: Hashable | Sequence[Hashable] | None = None,
    *,
    region: str | Sequence[str] | None = None,
    t: str | Sequence[str] | None = None,
    date: Sequence[str] | None = None,
    variable: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    variables: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    layout: Literal["long", "wide", "regions_across"] | None = None,
    header: int | Sequence[int] | Literal["infer"] | None = "infer",
    names: Sequence[str] | None = None,
    skipfooter: int | None = None,
    sep: str | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
    absent: Literal["gap", "zero"] | None = None,
    rename: Mapping[Any, Any] | None = None,
    unmatched: Literal["raise", "drop"] = _RAISE_UNLESS_THE_MAP_IS_FULL,
    sheet: str | int | Sequence[str | int] | None = None,
    layer: str | None = None,
    crs: str | int | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    name_column: Hashable | list[Hashable] | None = None,
) -> xr.Dataset:
    """Read a table as curves with geometry attached.

    Whatever you do not give is detected, and an empty list declares that there is none. Where two
    readings fit, one error lists every open question and the option that settles it.
    ``.mfaspca.describe()`` shows what was understood, as a call that repeats the reading.

    Parameters
    ----------
    source : path, DataFrame, GeoDataFrame, or a list or dict of these
        CSV or TSV, also compressed or zipped; Excel or OpenDocument (the ``excel`` extra); Parquet
        or Feather (the ``parquet`` extra); Stata or SAS; or a map with the data in its columns.
        Several sources are one per variable, or one per point.
    geometry : path or GeoDataFrame, optional
        The map of the regions.
    on : hashable or list, optional
        The map's column of region labels, or several, such as state and county. The default is
        the column that fits the table. ``[]`` is the map's index.
    region : str or list of str, optional
        The table's column of regions. Several are joined into one label.
    t : str or (str, str), optional
        The column along the curves, or two for a 2-D domain. A wide table needs none.
    date : list of str, optional
        Columns that make one date, such as a year and a quarter, or a day and an hour.
    variable : str or list of str, optional
        The columns that tell the variables apart. The default is those that vary within a region
        and point.
    strata : str or list of str, optional
        Columns that divide the population, such as age and sex. Each stays a dimension, for
        standardising counts.
    variables : list of str, optional
        Use only these variables, or these columns of values.
    exclude : list of str, optional
        Columns that hold no curves.
    where : dict, optional
        Keep the rows with this value, or one of these, in each column: ``{"sex": "T"}``. The value
        ``"not Total"`` keeps all other rows.
    layout : {"long", "wide", "regions_across"}, optional
        Whether there is a row per region and point, a column per point, or a column per region.
    header : int, list of int or None, optional
        The header's row or rows, counted from 0 as pandas does. None if there is no header.
    names : list of str, optional
        A name for each column, in place of the header's.
    skipfooter : int, optional
        The number of rows to leave out at the end.
    sep : str, optional
        The character between the columns. A space stands for any run of spaces.
    na_values : list of str, optional
        More marks for a missing value.
    absent : {"gap", "zero"}, optional
        What an absent row means. The default is a gap, with a warning if the table looks like
        counts without their zeros.
    rename : dict, optional
        The map's label for each region that the table labels otherwise.
    unmatched : {"raise", "drop"}, optional
        What to do with regions that the map lacks, such as aggregates. ``"drop"`` leaves them
        out, and lists them in ``attrs["unmatched"]``. If you give neither, they are left out with
        a warning when every region of the map has data and most of the table's regions joined.
        Otherwise the error has the attributes ``unmatched``, ``without_data`` and ``likely_pairs``.
    sheet : str, int or list, optional
        The sheet of a workbook, or the file in a zip archive. ``"all"`` reads every one.
    layer : str, optional
        The map's layer.
    crs : str or int, optional
        The map's CRS, where its file has none or a wrong one.
    encoding : str, optional
        The text's encoding, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        The decimal mark.
    date_format : str, optional
        The form of dates, such as ``"%d/%m/%Y"``.
    name_column : hashable, optional
        The column of the regions' names, in the map or the table. It becomes the coordinate
        ``region_name``. The default is a column whose header and cells both look like names.

    Returns
    -------
    xarray.Dataset
        One data variable per variable, over the regions and `t`. A column that describes the
        regions, such as a name or a population, becomes a coordinate. ``attrs["read_options"]``
        has, as JSON, the keyword arguments that repeat the reading with nothing guessed.
        ``attrs["left_out"]`` names the other columns that are not curves.

    Examples
    --------
    >>> import pandas as pd
    >>> import xr_mfaspca as xm
    >>> table = pd.DataFrame({"code": ["a", "b"], "pop_2010": [1, 2], "pop_2020": [3, 5]})
    >>> xm.read_table(table)["pop"].sel(t=2020).values
    array([3., 5.])
    """
    from xr_mfaspca._regions.join import report_map_faults
    from xr_mfaspca._tables.formats import read_geometry
    from xr_mfaspca._tables.options import table_options
    from xr_mfaspca._tables.read_table import as_dataset, read_curves

    options = table_options(
        on=on,
        region=region,
        t=t,
        date=date,
        variable=variable,
        strata=strata,
        variables=variables,
        exclude=exclude,
        where=where,
        layout=layout,
        header=header,
        names=names,
        skipfooter=skipfooter,
        sep=sep,
        na_values=na_values,
        absent=absent,
        rename=rename,
        unmatched=None if isinstance(unmatched, _Default) else unmatched,
        sheet=sheet,
        layer=layer,
        encoding=encoding,
        decimal=decimal,
        date_format=date_format,
        name_column=name_column,
    )
    with each_warning_once():  # so that the warnings about the map's file become notes too
        curves = read_curves(source, read_geometry(geometry, layer, crs), crs, options)
    return report_map_faults(as_dataset(curves))
