"""`lags`: which regions are early and which are late, and how fast the pattern travels."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_mfaspca._conventions.cf import Data
from xr_mfaspca._conventions.labels import label_text, require_labels
from xr_mfaspca._conventions.units import product
from xr_mfaspca._curves.timeline import read_series, too_little_overlap_error
from xr_mfaspca._errors import InputError, each_warning_once, listing, warn
from xr_mfaspca._math import series
from xr_mfaspca._math.arrays import Floats, spread_out
from xr_mfaspca._math.permutation.engine import Plan
from xr_mfaspca._math.series import MIN_OVERLAP, Delays
from xr_mfaspca._math.weights.geometry import Frame, centroids
from xr_mfaspca._preparation.fields import FieldOptions
from xr_mfaspca._preparation.pipeline import Prepared
from xr_mfaspca._preparation.series import (
    SteppedField,
    cycles_in,
    no_variation_error,
    warn_of_common_terms,
)
from xr_mfaspca._regions.names import readable_names
from xr_mfaspca._results import builder
from xr_mfaspca._results.builder import ResultBuilder

_KM_PER_DEGREE = 111.195
_MAX_SHARE_AT_EDGE = 0.1  # of the regions; with more, the window is too narrow
_REGIONS_FOR_PERIOD = 500


def _row_of_region(label: Hashable, prepared: Prepared) -> int:
    """Find a region by its label, or else by its name."""
    regions = prepared.panel.regions
    if len(regions.dims) > 1:
        raise InputError(
            "Grid cells have no labels. Give the cell's series as the reference, as in "
            f"reference=data.sel({regions.dims[0]}=..., {regions.dims[1]}=..., method='nearest')."
        )
    known, names = list(regions.indexes[0]), readable_names(prepared.panel.data, regions.dims)
    if names is not None and label not in known and label in list(names):
        known = list(names)
    remedy = f"Choose from {listing(known)}, or give a series."
    (at,) = require_labels([label], known, what="region", where="the data", remedy=remedy)
    if at not in prepared.indices:
        raise InputError(f"The reference {label!r} has no values. Choose another region.")
    return int(np.flatnonzero(prepared.indices == at)[0])


def _read_reference(
    given: object, stepped: SteppedField, curves: Floats
) -> tuple[Floats | None, str]:
    """Return the standardised reference on the field's steps, and its name."""
    if given is None:
        return None, ""
    if np.isscalar(given):
        reference = curves[_row_of_region(given, stepped.field.prepared)]
        if np.isnan(reference).all():
            raise no_variation_error(f"the reference {given!r}", stepped.anomalies)
        return reference, label_text(given)
    found, own = read_series(given, "reference", stepped.timeline.axis), stepped.timeline
    shared = np.isin(own.steps, own.steps_of(found.timeline)[~np.isnan(found.values)])
    if shared.sum() < MIN_OVERLAP:
        raise too_little_overlap_error(own, found.timeline, int(shared.sum()))
    return series.standardise(stepped.join(found, 0)), "the reference"


def _delays(curves: Floats, reference: Floats | None, window: int) -> Delays:
    if reference is None:
        return series.delays_behind_common_curve(curves, window)
    return series.delays_behind(curves, np.pad(reference, window, constant_values=np.nan), window)


def _search(
    curves: Floats, reference: Floats | None, max_lag: int | None, period: float
) -> tuple[Delays, int]:
    """Return the delays and their window. The default window grows while it is too narrow."""
    n_steps = curves.shape[1]
    if max_lag is not None and max_lag > n_steps // 2:
        raise InputError(
            f"max_lag={max_lag} is over half of the record's {n_steps:,} steps, which leaves too "
            f"little overlap. Pass max_lag={n_steps // 2} or less."
        )
    widest = max_lag or max(1, int(np.fmin(n_steps // 3, (period - 1) // 2)))
    window = max_lag or min(max(2, n_steps // 10), widest)
    found = _delays(curves, reference, window)
    while found.at_edge.mean() > _MAX_SHARE_AT_EDGE / 5 and window < widest:
        window = min(2 * window, widest)
        found = _delays(curves, reference, window)
    if found.at_edge.mean() > _MAX_SHARE_AT_EDGE:
        wider = int(np.fmin(min(2 * window, n_steps // 2), period // 2 + 1))
        remedy = (
            f"Pass max_lag={wider}." if wider > window else "Analyse a smaller part of the map."
        )
        warn(
            f"{found.at_edge.sum():,} region(s) match best at the edge of the window of {window:,} "
            f"step(s), so they have no lag, and the others understate the range. {remedy}"
        )
    if 2 * window > period + 2:
        warn(
            f"The curves repeat every {period:g} steps, so with max_lag={window} a late region "
            f"cannot be told from one that is early for the next cycle. Pass "
            f"max_lag={max(1, int((period - 1) // 2))}."
        )
    return found, window


def _agreement(curves: Floats, reference: Floats | None, found: Delays, window: int) -> float:
    """Compare the lags of the record's two halves, if each half has something to time."""
    middle = curves.shape[1] // 2
    if np.isnan(found.lag).all() or not series.has_events_in_both_halves(found.reference):
        return np.nan
    halves = [
        _delays(
            series.standardise(curves[:, half]),
            None if reference is None else reference[half],
            min(window, middle // 2),
        ).lag
        for half in (slice(middle), slice(middle, None))
    ]
    return series.rank_agreement(*halves)


def _east_and_north(prepared: Prepared) -> Floats:
    """Place the regions on a plane: in km, or without a CRS in the map's own units."""
    regions, indices = prepared.panel.regions, prepared.indices
    xy, frame = np.full((indices.size, 2), np.nan), Frame(regions.crs)
    if regions.shapes is not None:
        xy = centroids(regions.shapes[indices], frame)
    elif regions.located:
        placed = np.isfinite(regions.xy[indices]).all(axis=1)
        xy[placed] = frame.located(regions.xy[indices][placed])
    if frame.geod is None:
        return xy
    longitudes = np.unique(xy[np.isfinite(xy[:, 0]), 0] % 360)
    west = longitudes[np.diff(longitudes, prepend=longitudes[-1] - 360).argmax()]
    east = (xy[:, 0] - west + 1e-9) % 360 * np.nanmean(np.cos(np.radians(xy[:, 1])))
    return _KM_PER_DEGREE * np.column_stack([east, xy[:, 1]])


@each_warning_once()
def lags(data: Data, given: object, max_lag: int | None, options: FieldOptions) -> xr.Dataset:
    panel = builder.panel_for_result(data, options.curves)
    stepped = SteppedField.from_panel(panel, options, "lags")
    if (n_times := stepped.field.points.size) < MIN_OVERLAP + 2:
        raise InputError(
            f"The data have {n_times} times, which leaves too little overlap between shifted "
            f"curves. Use a record of at least {MIN_OVERLAP + 2}, or finer steps."
        )
    prepared, curves = stepped.field.prepared, series.standardise(stepped.values)
    reference, name = _read_reference(given, stepped, curves)
    varying = np.flatnonzero(~np.isnan(curves).all(axis=1))
    period = series.dominant_period(curves[varying[spread_out(varying.size, _REGIONS_FOR_PERIOD)]])
    found, window = _search(curves, reference, max_lag, period)
    sample = stepped.sample
    warn_of_common_terms(sample, sample, stepped.anomalies, "The regions", ("trend",))

    result = ResultBuilder.from_data("lags", prepared)
    result.add_by_region("lag", found.lag)
    result.add_by_region("correlation", found.correlation)
    result.add_by_point("reference", found.reference[stepped.timeline.steps])
    result.add("agreement", _agreement(curves, reference, found, window))
    share, speed, bearing = series.fit_plane(_east_and_north(prepared), found.lag)
    result.add("speed", speed)
    if stepped.timeline.scale != "number":
        step = "{:g} {}".format(*stepped.timeline.step_length).removeprefix("1 ")
        result.arrays["lag"].attrs["units"] = step
        if prepared.panel.regions.crs is not None:
            result.arrays["speed"].attrs["units"] = product([("km", 1), (step, -1)])
    result.add("bearing", bearing, units="degree")
    result.add("plane_share", share)
    return result.build(
        Plan(permutations=0, seed=0),
        max_lag=window,
        reference_name=name,
        period=period,
        cycles=" and ".join(cycles_in(sample)),
        **stepped.step_settings,
    )
