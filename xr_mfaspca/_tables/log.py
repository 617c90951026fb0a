"""Collects what a reading has to say, so that the user gets one warning or one error."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from xr_mfaspca._errors import InputError
from xr_mfaspca._tables.options import merged, spelled


class OpenQuestions(InputError):
    """The table needs more options. `proposed` has the first choice of each question."""

    def __init__(self, message: str, **proposed: Any) -> None:
        super().__init__(message)
        self.proposed = proposed


def bullets(title: str, texts: list[str]) -> str:
    return texts[0] if len(texts) == 1 else "\n- ".join([title, *texts])


@dataclass
class Log:
    notes: list[str] = field(default_factory=list)  # all that `describe` shows
    warnings: list[str] = field(default_factory=list)
    urgent: list[str] = field(default_factory=list)
    kinds: set[str] = field(default_factory=set)
    questions: list[str] = field(default_factory=list)
    proposed: dict[str, Any] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str, *, urgent: bool = False) -> None:
        """An `urgent` warning also joins a refusal, so that one more call settles both."""
        self.urgent += [text] * urgent
        if text not in self.notes:
            self.notes.append(text)
            self.warnings.append(text)

    def warn_once(self, kind: str, text: str) -> None:
        """Of several sources with the same doubt, the first speaks for all."""
        if kind not in self.kinds:
            self.kinds.add(kind)
            self.warn(text)

    def ask(self, text: str, **first_choice: Any) -> None:
        """Record a refusal. Detection goes on with the first choice, to find any others."""
        if text not in self.questions:
            self.questions.append(text)
        self.proposed = merged(self.proposed, first_choice)

    def refusal(self, fault: InputError | None = None) -> OpenQuestions:
        texts = [*self.questions, *self.urgent, *([str(fault)] if fault else [])]
        message = bullets(f"The table leaves {len(texts)} questions open.", texts)
        proposed = merged(self.proposed, getattr(fault, "proposed", {}))
        if len(texts) > 1 and (fault is None or isinstance(fault, OpenQuestions)):
            message += f"\nFor the first choice of each, add {spelled(**proposed)}."
        return OpenQuestions(message, **proposed)
