"""Which values are observed, held as one bit each, and once for regions with the same gaps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from xr_mfaspca._math import scheduling
from xr_mfaspca._math.arrays import Bools, Floats, Ints, blocks
from xr_mfaspca._math.passes.scan import Tile

Result = TypeVar("Result")
_BLOCK_VALUES = 2**20


def packed_gaps(tile: Tile, gaps: Bools, counts: Ints) -> list[Tile]:
    """Return a tile's gaps as tiles of bytes. `counts` is the number of gaps in each row."""
    columns, at = np.unique(tile.points // 8, return_inverse=True)
    some = (counts > 0) & (counts < tile.points.size)
    bits = np.zeros((some.sum() + 1, 8 * columns.size), bool)
    bits[:-1, 8 * at + tile.points % 8] = gaps[some]
    bits[-1, 8 * at + tile.points % 8] = True  # one row serves for all the empty ones
    packed = np.packbits(bits, axis=1)
    return [
        Tile(tile.rows[some], columns, packed[:-1]),
        Tile(tile.rows[counts == tile.points.size], columns, packed[-1:].copy()),
    ]


@dataclass(frozen=True)
class Masks:
    """The distinct masks. Mask 0 has no gaps, and mask 1 has no observed point."""

    gaps: NDArray[np.uint8]  # masks by bytes
    of_region: Ints
    n_points: int

    @classmethod
    def gathered(cls, tiles: Sequence[Tile], counts: Ints, n_points: int) -> Masks:
        """Join the tiles of `packed_gaps`. `counts` is the number of gaps in each region."""
        gappy = (counts > 0) & (counts < n_points)
        gaps = np.zeros((gappy.sum() + 2, -(-n_points // 8)), np.uint8)
        gaps[1], row = 255, np.cumsum(gappy) + 1
        for rows, columns, values in tiles:
            wanted = gappy[rows]
            own = np.broadcast_to(values, (rows.size, columns.size))[wanted]
            gaps[np.ix_(row[rows[wanted]], columns)] |= own
        numbers: dict[bytes, int] = {}
        found = np.array([numbers.setdefault(mask.tobytes(), len(numbers)) for mask in gaps])
        del numbers
        distinct = gaps[np.unique(found, return_index=True)[1]]
        return cls(distinct, np.where(gappy, found[row], counts > 0), n_points)

    @property
    def counts(self) -> Ints:
        """The number of regions that have each mask."""
        return np.bincount(self.of_region, minlength=len(self.gaps))

    def each(self, work: Callable[[slice, Floats], Result], within: Bools) -> Iterator[Result]:
        """Call `work` on blocks of masks, which are 1 at the observed points `within`, else 0."""
        wanted = np.packbits(within)

        def unpacked(part: slice) -> Result:
            bits = np.unpackbits(~self.gaps[part] & wanted, axis=1, count=self.n_points)
            return work(part, bits.astype(float))

        height = max(32, _BLOCK_VALUES / self.n_points)
        return scheduling.in_threads(unpacked, blocks(len(self.gaps), height))

    def by_mask(self, work: Callable[[slice, Floats], Floats], within: Bools) -> Floats:
        return np.concatenate(list(self.each(work, within)))

    def by_point(self, work: Callable[[slice, Floats], Floats], within: Bools) -> Floats:
        return sum(self.each(work, within), np.zeros(self.n_points))
