"""Describes the regions that a join leaves over, and pairs those that are likely to be the same."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import pandas as pd

from xr_mfaspca._conventions.labels import label_text, near_pairs, normalise, plain_words
from xr_mfaspca._errors import InputError, listing, quote
from xr_mfaspca._math.arrays import Ints
from xr_mfaspca._regions.names import is_word

_MAX_COMPARISONS = 50_000
_MAX_SHOWN = 20


def _abbreviates(short: list[str], full: list[str]) -> bool:
    """Whether each word starts one of the other name: S. Sudan and South Sudan."""
    is_distinctive = max(map(len, short), default=0) > 3 and len(full) > 1
    return is_distinctive and all(any(word.startswith(start) for word in full) for start in short)


def _is_initials(short: str, full: str) -> bool:
    """Whether a label has the first letters of a name, as D.C. has for District of Columbia."""
    initials = "".join(word[0] for word in full.split() if word[0].isupper())
    return len(initials) > 1 and short.replace(".", "") == initials


def _pair_names(ours: Sequence[str], theirs: Sequence[str]) -> dict[str, str]:
    """Pair names that are reordered, misspelt or shortened, where no other name fits as well."""
    words = {
        name: sorted(plain_words(name).split()) if is_word(name) else []
        for name in (*ours, *theirs)
    }
    by_words = {tuple(words[name]): name for name in theirs if words[name]}
    pairs = {a: by_words.pop(key) for a in ours if (key := tuple(words[a])) in by_words}

    def unpaired() -> tuple[list[str], list[str]]:
        taken = set(pairs.values())
        return [a for a in ours if a not in pairs], [b for b in theirs if b not in taken]

    def is_short_for(short: str, full: str) -> bool:
        return _abbreviates(words[short], words[full]) or _is_initials(short, full)

    for old, new in near_pairs(*unpaired()).items():
        short, full = sorted((str(old), str(new)), key=len)
        if " " in full or not full[:-2].startswith(short):  # Niger is not Nigeria
            pairs[str(old)] = str(new)
    if len(ours) * len(theirs) > _MAX_COMPARISONS:
        return pairs
    found = [(a, b) for a, b in product(*unpaired()) if is_short_for(a, b) or is_short_for(b, a)]
    uses = Counter(name for pair in found for name in pair)
    return pairs | {a: b for a, b in found if uses[a] == uses[b] == 1}


def _list_regions(regions: list[tuple[Hashable, str]], others: list[tuple[Hashable, str]]) -> str:
    """List regions, and first those whose names are also among the `others`."""
    shared = {name for _, name in others}
    regions = sorted(regions, key=lambda region: region[1] not in shared)
    shown = [
        quote(label) if normalise(label) == normalise(name) else f"{quote(name)} ({quote(label)})"
        for label, name in regions[:_MAX_SHOWN]
    ]
    more = f" and {len(regions) - _MAX_SHOWN:,} more" if len(regions) > _MAX_SHOWN else ""
    return ", ".join(shown) + more


def _with_names(labels: pd.Index, names: Any) -> list[tuple[Hashable, str]]:
    """Return each label with its name. A label that is a word is its own name."""
    texts = list(map(label_text, labels))
    pairs = zip(labels, texts, texts if names is None else names, strict=True)
    return [(label, text if is_word(text) else name or text) for label, text, name in pairs]


@dataclass(frozen=True)
class Mismatch:
    """The regions that are only in the data or only in the map, each as a label and a name."""

    absent: list[tuple[Hashable, str]]  # from the map
    without_data: list[tuple[Hashable, str]]
    n_joined: int

    @classmethod
    def of_join(
        cls, labels: Any, keys: pd.Index, rows: Ints, names: Any = None, map_names: Any = None
    ) -> Mismatch:
        """`rows` has the position of each of `labels` among the map's `keys`, or -1."""
        ours = _with_names(pd.Index(list(labels), tupleize_cols=False), names)
        used = set(rows.tolist())
        return cls(
            [region for region, row in zip(ours, rows, strict=True) if row < 0],
            [region for row, region in enumerate(_with_names(keys, map_names)) if row not in used],
            int((rows >= 0).sum()),
        )

    @cached_property
    def likely_pairs(self) -> dict[str, str]:
        """The map's label for each of the data's labels that seems to be the same region."""
        ours = {name: label_text(label) for label, name in self.absent}
        # A label that several of the map's regions share, such as -99, cannot be joined on.
        uses = Counter(label for label, _ in self.without_data)
        theirs = {
            name: label_text(label)
            for label, name in self.without_data
            if uses[label] == 1 and pd.isna(label) is not True
        }
        pairs = _pair_names(list(ours), list(theirs))
        return {ours[name]: theirs[pairs[name]] for name in ours if name in pairs}

    def describe_remedies(self) -> str:
        """Say how to join the regions that seem to be on both sides, or return "" if none is."""
        text, pairs = "", self.likely_pairs
        if pairs:
            text = f"If these are the same regions, pass rename={pairs!r}. "
        names = {name for label, name in self.absent if label_text(label) not in pairs}
        if unlabelled := [name for _, name in self.without_data if name in names]:
            text += (
                f"The map has {listing(unlabelled)}, but without a label of their own. To keep "
                "them, name the two columns of names with region= and on=. "
            )
        return text

    @property
    def share_of_data(self) -> float:
        """The share of the data's regions that joined."""
        return self.n_joined / (self.n_joined + len(self.absent))

    @property
    def suggests_other_level(self) -> bool:
        """Whether so few regions joined that they may be namesakes, such as towns and counties."""
        joined = self.n_joined + len(self.likely_pairs)
        n_data, n_map = (self.n_joined + len(each) for each in (self.absent, self.without_data))
        return joined < n_data / 2 and joined < n_map / 2 and joined < max(n_data, n_map) / 4

    def describe_absent(self) -> str:
        found = _list_regions(self.absent, self.without_data)
        return f"{len(self.absent):,} region(s) missing from the geometry: {found}."

    def describe(self) -> str:
        # A country that the map codes as -99 would hide among the aggregates that it rightly lacks.
        if not self.without_data:
            return self.describe_absent()
        return (
            f"{self.describe_absent()} The map's {len(self.without_data):,} region(s) without "
            f"data: {_list_regions(self.without_data, self.absent)}."
        )

    def describe_with_pairs(self) -> str:
        near = [f"{quote(old)} ~ {quote(new)}" for old, new in self.likely_pairs.items()]
        return self.describe() + (f" Near matches: {', '.join(near[:8])}." if near else "")

    def add_lists_to(self, error: InputError) -> InputError:
        """Give an error the whole lists, since its message shows only their first entries."""
        vars(error).update(
            unmatched=[label_text(label) for label, _ in self.absent],
            without_data=[label_text(label) for label, _ in self.without_data],
            likely_pairs=self.likely_pairs,
        )
        return error
