"""The middle layer: labelled objects in, validated arrays down, result Datasets out."""

from typing import TYPE_CHECKING

from xr_mfaspca._lazy import submodules

if TYPE_CHECKING:
    from xr_mfaspca._labels import (  # noqa: F401
        attachment,
        fitting,
        inference,
        moran,
        new_curves,
        reconstruction,
        tables,
        weighting,
    )
else:
    __getattr__ = submodules(__name__)
