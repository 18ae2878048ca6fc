"""Which columns a reader takes."""

from collections.abc import Iterable
from typing import NamedTuple

from gpuoph._readers.records import Content, Path, dotted


class Selection(NamedTuple):
    content: Content
    name: Path | None = None
    label: Path | None = None
    priority: Path | None = None
    not_hashed: tuple[str, ...] = ()  # the other columns of prose
    is_nested: bool = False  # whether lists and objects are expected in the content of a text

    def __str__(self) -> str:
        names = [dotted(path) for path in self.content.paths if path]
        parts = [f"column{'s' if len(names) > 1 else ''} {listing(names)}"] if names else []
        parts += ["without the shared system turn"] if self.content.skips_system else []
        return ", ".join(parts + ([f"not hashed: {listing(self.not_hashed)}"] if self.not_hashed else []))

    @property
    def top_names(self) -> list[str]:
        """Of the table's own columns that are needed."""
        return list(
            dict.fromkeys(path[0] for path in (*self.content.paths, self.name, self.label, self.priority) if path)
        )


WHOLE_RECORD = Selection(Content(((),)))


def listing(names: Iterable[str]) -> str:
    shown = [repr(name[:40]) for name in names if name]
    return ", ".join(shown[:30]) + (f" and {len(shown) - 30} more" if len(shown) > 30 else "")
