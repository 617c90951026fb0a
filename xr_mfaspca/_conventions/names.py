"""Labels: comparing them, joining on them, and putting them in a canonical order."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Ints

_WHOLE_NUMBER = re.compile(r"(-?[0-9]{1,30})(\.0*)?")
_CODE = re.compile(r"[A-Z_]{1,4}|[A-Za-z]{0,4}[-_.]?\d[\w.-]*")


def text(label: object) -> str:
    """Spell a label out. The parts of a tuple, such as a grid cell's, are joined by commas."""
    if isinstance(label, bytes):
        try:
            return label.decode()
        except UnicodeDecodeError:
            return label.decode("latin-1")
    return ", ".join(map(text, label)) if isinstance(label, tuple) else str(label)


def relaxed(label: object) -> int | str:
    """Drop what typing and file formats vary: case, spacing, Unicode form and leading zeros."""
    plain = " ".join(unicodedata.normalize("NFC", text(label).casefold()).split())
    number = _WHOLE_NUMBER.fullmatch(plain)
    return int(number[1]) if number else plain


def canonical_order(labels: pd.Index) -> Ints:
    """Sort labels in a way that does not depend on their order, type or spelling."""
    if labels.dtype.kind in "iufmM":
        return np.argsort(np.asarray(labels), kind="stable")
    keys = [(relaxed(label), text(label)) for label in labels]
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
    theirs = {text(label).casefold(): label for label in offered}
    ours = {text(label).casefold(): label for label in missing if not _CODE.fullmatch(text(label))}
    near = {}
    for word in list(ours)[: 8 if len(theirs) > 500 else 100]:
        for close in difflib.get_close_matches(word, theirs, n=1, cutoff=0.8):
            mutual = len(ours) > 500 or difflib.get_close_matches(close, ours, n=1) == [word]
            if mutual and _differ_slightly(word, close):
                near[ours[word]] = theirs[close]
    return near


def near_matches(missing: Sequence[object], offered: Iterable[object]) -> str:
    near = [f"{quote(a)} ~ {quote(b)}" for a, b in near_pairs(missing, offered).items()]
    return f" Near matches: {', '.join(near[:8])}." if near else ""


def located(wanted: Sequence[object], offered: Sequence[object], *, what: str, where: str) -> Ints:
    """Return the position in `offered` of each of `wanted`, or -1.

    Labels that have no exact match are compared in relaxed form, provided that is one to one.
    """
    exact: dict[Hashable, int] = {label: index for index, label in enumerate(offered)}
    if len(exact) < len(offered):
        counts = Counter(offered)
        if repeated := [label for label in wanted if counts[label] > 1]:
            raise InputError(
                f"Duplicate {what} labels in {where}: {listing(repeated)}. Each must appear once: "
                "drop the repeats, or merge them (for geometry, with gdf.dissolve)."
            )
    positions = np.array([exact.get(label, -1) for label in wanted], dtype=np.intp)
    pending = np.flatnonzero(positions < 0).tolist()
    if not pending:
        return positions

    free = np.setdiff1d(np.arange(len(offered)), positions).tolist()
    candidates = defaultdict(list)
    for index in free:
        candidates[relaxed(offered[index])].append(index)
    keys = {index: relaxed(wanted[index]) for index in pending}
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


def match(
    wanted: Sequence[object], offered: Sequence[object], *, what: str, where: str, remedy: str
) -> Ints:
    """As `located`, where all must be found."""
    positions = located(wanted, offered, what=what, where=where)
    if missing := [wanted[index] for index in np.flatnonzero(positions < 0).tolist()]:
        unused = [offered[index] for index in np.setdiff1d(np.arange(len(offered)), positions)]
        spare = f" Unmatched there: {listing(unused, most=4)}." if unused else ""
        raise InputError(
            f"{len(missing):,} {what}(s) missing from {where}: {listing(missing)}."
            f"{near_matches(missing, unused) or spare} {remedy}"
        )
    return positions


def safe_names(labels: Iterable[object]) -> list[str]:
    """Return distinct ASCII names that netCDF, Zarr and case-blind file systems all accept."""
    names: list[str] = []
    taken = set()
    for label in labels:
        letters = unicodedata.normalize("NFKD", text(label)).encode("ascii", "ignore").decode()
        name = stem = re.sub(r"\W", "_", letters)[:64] or "variable"
        count = 1
        while name.lower() in taken:
            count += 1
            name = f"{stem}_{count}"
        taken.add(name.lower())
        names.append(name)
    return names
