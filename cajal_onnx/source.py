"""Program text, and positions in it."""

from dataclasses import dataclass
from typing import NamedTuple


class Span(NamedTuple):
    """A half-open range of characters in `Source.text`."""

    start: int
    end: int


@dataclass(frozen=True)
class Source:
    text: str
    name: str = "<source>"

    def position(self, offset: int) -> tuple[int, int]:
        """The line and column of a character, both from 1."""
        return self.text.count("\n", 0, offset) + 1, offset - self.text.rfind("\n", 0, offset)

    def excerpt(self, span: Span, width: int = 60) -> str:
        """The text of a span on one line, shortened to fit in a message."""
        text = " ".join(self.text[span.start : min(span.end, span.start + 4 * width)].split())
        return text if len(text) <= width else text[: width - 3] + "..."
