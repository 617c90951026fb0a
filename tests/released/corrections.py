"""Reads corrections.toml, and checks that each entry is documented and still needed."""

import tomllib
from dataclasses import dataclass
from fnmatch import fnmatchcase

from tests.released.comparison import REFUSAL


@dataclass(frozen=True)
class Correction:
    step: str
    releases: list
    cases: list
    values: tuple = ("*",)

    def covers(self, difference):
        if difference.value == REFUSAL:  # a pattern must not hide a crash
            named = REFUSAL in self.values
        else:
            named = any(fnmatchcase(difference.value, pattern) for pattern in self.values)
        return (
            named
            and difference.release in self.releases
            and any(fnmatchcase(difference.case, pattern) for pattern in self.cases)
        )


def read(path):
    return [Correction(**entry) for entry in tomllib.loads(path.read_text("utf-8"))["correction"]]


def undocumented(corrections, manual):
    for step in dict.fromkeys(correction.step for correction in corrections):
        if " ".join(step.split()) not in " ".join(manual.split()):
            yield f"NO UPGRADE STEP in docs/upgrading.md has the words {step!r}"


def needless(corrections, differences, topics_run, all_topics):
    """Name each release and pattern of a correction under which nothing differs."""
    for correction in corrections:
        covered = [item for item in differences if correction.covers(item)]
        skipped = tuple(f"{topic} " for topic in set(all_topics) - set(topics_run))
        patterns = [pattern for pattern in correction.cases if not pattern.startswith(skipped)]
        unused = [
            pattern
            for pattern in patterns
            if not any(fnmatchcase(item.case, pattern) for item in covered)
        ]
        if len(patterns) == len(correction.cases):
            unused += set(correction.releases) - {item.release for item in covered}
        for name in unused:
            yield f"NEEDLESS CORRECTION {correction.step!r}: nothing differs for {name!r}"
