"""The words that arguments take. Signatures, checks and the command line all read them here."""

from typing import Literal, TypeAlias

Islands: TypeAlias = Literal["warn", "raise", "drop", "nearest"]
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
Null: TypeAlias = Literal["permutation", "signs", "gaussian"]
