"""What de-duplication decided about each row."""

import dataclasses
from typing import NamedTuple

from gpuoph._base import pickling
from gpuoph._base.arrays import HostArray


@pickling.public
@dataclasses.dataclass(frozen=True, eq=False)
class Deduplication:
    """Arrays with an entry for each row.

    Attributes:
        keep: Whether the row is kept.
        duplicate_of: The kept row that it duplicates, or -1.
        similarity: The resemblance between the two, or NaN.
        in_against: Whether `duplicate_of` counts the rows of `against`, not those of the data.
    """

    keep: HostArray
    duplicate_of: HostArray
    similarity: HostArray
    in_against: HostArray


class Originals(NamedTuple):
    """For each row, the row that stands for it, which is itself if it is kept, and their similarity."""

    rows: HostArray
    similarity: HostArray
