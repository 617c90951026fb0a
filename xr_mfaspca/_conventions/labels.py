"""Labels: comparing them, joining on them, and putting them in a canonical order."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Floats, Ints

Labels: TypeAlias = Sequence[object] | pd.Index
_WHOLE_NUMBER = re.compile(r"(-?[0-9]{1,30})(\.0*)?")
_CODE = re.compile(r"[A-Z_]{1,4}|[A-Za-z]{0,4}[-_.]?\d[\w.-]*")

_TOTAL = re.compile(
    r"(grand |sub ?)?(total[et]?|totals|totaal)( .*)?|.* total"
    r"|all( ages?| years| regions| persons)?"
    r"|sum|summe|insgesamt|gesamt|zusammen|ensemble|ogolem|celkem|i alt|todas las edades"
    r"|annual( average)?|average|mean"
)


def label_text(label: object) -> str:
    """Spell a label out. The parts of a tuple, such as a grid cell's, are joined by commas."""
    if isinstance(label, bytes):
        try:
            return label.decode()
        except UnicodeDecodeError:
            return label.decode("latin-1")
    return ", ".join(map(label_text, label)) if isinstance(label, tuple) else str(label)


def normalise(label: object) -> int | str:
    """Return a label without what typing and file formats vary: case, spacing and leading zeros."""
    text = " ".join(unicodedata.normalize("NFC", label_text(label).casefold()).split())
    number = _WHOLE_NUMBER.fullmatch(text)
    return int(number[1]) if number else text


def canonical_order(labels: pd.Index) -> Ints:
    """Sort labels in a way that does not depend on their order, type or spelling."""
    if labels.dtype.kind in "iufmM":
        return np.argsort(np.asarray(labels), kind="stable")
    keys = [(normalise(label), label_text(label)) for label in labels]
    order = sorted(range(len(keys)), key=lambda i: (isinstance(keys[i][0], str), keys[i]))
    return np.array(order, dtype=np.intp)


def require_unique(labels: pd.Index, what: str) -> None:
    if labels.nlevels == 1 and labels.hasnans:
        raise InputError(f"Some {what} are missing (NaN or None). Label or drop those entries.")
    if labels.has_duplicates:
        raise InputError(
            f"Duplicate {what}: {listing(labels[labels.duplicated()].unique())}. "
            "Each must appear once: drop, rename or aggregate the repeats."
        )


def _differ_slightly(first: str, second: str) -> bool:
    """Compare the words that differ: North Korea is not South Korea, but Rep. is Republic."""
    ours, theirs = (
        "".join(word for word in one.split() if word not in other.split()).rstrip(".")
        for one, other in ((first, second), (second, first))
    )
    shortened = bool(ours and theirs) and (ours.startswith(theirs) or theirs.startswith(ours))
    return shortened or difflib.SequenceMatcher(None, ours, theirs).ratio() >= 0.8


def near_pairs(missing: Sequence[object], offered: Iterable[object]) -> dict[object, object]:
    """Pair labels that may be misspelt. Codes that look alike, as FRA and RWA do, are not."""
    theirs = {label_text(label).casefold(): label for label in offered}
    ours = {
        label_text(label).casefold(): label
        for label in missing
        if not _CODE.fullmatch(label_text(label))
    }
    near = {}
    for word in list(ours)[: 8 if len(theirs) > 500 else 100]:
        for close in difflib.get_close_matches(word, theirs, n=1, cutoff=0.8):
            mutual = len(ours) > 500 or difflib.get_close_matches(close, ours, n=1) == [word]
            if mutual and _differ_slightly(word, close):
                near[ours[word]] = theirs[close]
    return near


def near_matches(missing: Sequence[object], offered: Iterable[object]) -> str:
    """Return a sentence that suggests labels which may be misspelt, or ""."""
    near = [f"{quote(a)} ~ {quote(b)}" for a, b in near_pairs(missing, offered).items()]
    return f" Near matches: {', '.join(near[:8])}." if near else ""


def _distance_to_neighbour(labels: Floats) -> Floats:
    order = np.argsort(labels)
    steps = np.pad(np.diff(labels[order]), 1, constant_values=np.inf)
    return np.fmin(steps[:-1], steps[1:])[np.argsort(order)]


def _equal_but_for_rounding(wanted: Labels, offered: Labels) -> Ints:
    """Find float labels that went through float32, or that were computed in another way.

    The difference must be small beside the distance to the next label on either side. So census
    codes or Julian days that differ only beyond their seventh digit stay different.
    """
    sides = (wanted, offered)
    if not all(
        len(side) and all(isinstance(x, float | np.floating) for x in side) for side in sides
    ):
        return np.full(len(wanted), -1)
    ours, theirs = (np.array(side, float) for side in sides)
    order = np.argsort(theirs)
    with np.errstate(over="ignore", invalid="ignore"):
        nearest = order[np.searchsorted((theirs[order][1:] + theirs[order][:-1]) / 2, ours)]
        step = np.fmin(_distance_to_neighbour(ours), _distance_to_neighbour(theirs)[nearest])
        found = theirs[nearest]
        difference = np.abs(ours - found)
        narrowed = (ours.astype(np.float32) == found) | (found.astype(np.float32) == ours)
    recomputed = difference <= min(1e-3, 2e-7 * np.fmax.reduce(np.abs(ours)))
    in_float32 = any(getattr(side, "dtype", None) == np.float32 for side in sides)
    distinct = difference < (0.5 if in_float32 else 0.03) * step
    return np.where((narrowed | recomputed) & distinct, nearest, -1)


def find_labels(
    wanted: Labels,
    offered: Labels,
    *,
    what: str,
    where: str,
    if_repeated: str = "Each must appear once: drop or merge the repeats.",
) -> Ints:
    """Return the position in `offered` of each of `wanted`, or -1. All joins by label use this.

    A label without an exact match may differ by rounding, or in case, spacing or leading zeros,
    provided that the match is one to one. `what` and `where` name the labels and `offered` in
    errors.
    """
    exact: dict[Hashable, int] = {label: index for index, label in enumerate(offered)}
    if len(exact) < len(offered):
        repeats = [label for label, count in Counter(offered).items() if count > 1]
        single = set(exact) - set(repeats)
        asked = {normalise(label) for label in wanted if label not in single}
        if repeated := [label for label in repeats if normalise(label) in asked]:
            raise InputError(
                f"Duplicate {what} labels in {where}: {listing(repeated)}. {if_repeated}"
            )
    positions = np.array([exact.get(label, -1) for label in wanted], dtype=np.intp)
    if (positions < 0).any():
        positions = np.where(positions < 0, _equal_but_for_rounding(wanted, offered), positions)
    pending = np.flatnonzero(positions < 0).tolist()
    if not pending:
        return positions

    wanted, offered = list(wanted), list(offered)
    unused = np.setdiff1d(np.arange(len(offered)), positions).tolist()
    candidates = defaultdict(list)
    for index in unused:
        candidates[normalise(offered[index])].append(index)
    keys = {index: normalise(wanted[index]) for index in pending}
    claims = Counter(keys.values())
    for index, key in keys.items():
        if len(candidates[key]) > 1 or (candidates[key] and claims[key] > 1):
            ours = [wanted[i] for i in pending if keys[i] == key]
            theirs = [offered[i] for i in candidates[key]]
            raise InputError(
                f"Ambiguous {what} labels: {listing(ours)} could match {listing(theirs)} in "
                f"{where}, which are duplicates apart from case, spacing or leading zeros. "
                "Spell the labels the same way on both sides, once each."
            )
        positions[index] = candidates[key][0] if candidates[key] else -1
    return positions


def require_labels(
    wanted: Sequence[object], offered: Sequence[object], *, what: str, where: str, remedy: str
) -> Ints:
    """Return the position in `offered` of each of `wanted`, or raise an error if one is absent."""
    positions = find_labels(wanted, offered, what=what, where=where)
    if missing := [wanted[index] for index in np.flatnonzero(positions < 0).tolist()]:
        unused = [offered[index] for index in np.setdiff1d(np.arange(len(offered)), positions)]
        spare = f" Unmatched there: {listing(unused, most=4)}." if unused else ""
        raise InputError(
            f"{len(missing):,} {what}(s) missing from {where}: {listing(missing)}."
            f"{near_matches(missing, unused) or spare} {remedy}"
        )
    return positions


def align_by_label(array: xr.DataArray, dim: str, index: pd.Index, source: str) -> xr.DataArray:
    """Put `dim` in the order of the data's `index`. Labels that the array lacks get NaN.

    An unlabelled array of equal length is matched by position. Errors call the array `source`.
    """
    offered = array.get_index(dim)
    if offered.equals(index) or (dim not in array.coords and len(offered) == len(index)):
        return array
    at = find_labels(index, offered, what=dim, where=source)
    return array.isel({dim: at}).where(xr.DataArray(at >= 0, dims=dim))


def safe_names(labels: Iterable[object]) -> list[str]:
    """Return distinct ASCII names that netCDF, Zarr and case-blind file systems all accept."""
    names: list[str] = []
    taken = set()
    for label in labels:
        letters = (
            unicodedata.normalize("NFKD", label_text(label)).encode("ascii", "ignore").decode()
        )
        name = stem = re.sub(r"\W", "_", letters)[:64] or "variable"
        count = 1
        while name.lower() in taken:
            count += 1
            name = f"{stem}_{count}"
        taken.add(name.lower())
        names.append(name)
    return names


def plain_words(text: str) -> str:
    """Drop case, accents and punctuation."""
    bare = text.casefold()
    if not bare.isascii():
        letters = unicodedata.normalize("NFKD", bare)
        bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", bare))


def words_in(name: str) -> list[str]:
    """Split a name such as SizeRank or ref_date."""
    return plain_words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).split()


def is_total(label: str) -> bool:
    """Whether a label names a total or an average, in one of the commoner languages."""
    return _TOTAL.fullmatch(plain_words(label)) is not None
