"""Blocks of JSON Lines and CSV, which NumPy leaves to the readers' own parsers."""

import numpy as np

from gpuoph._backends.contract import CsvFields, JsonFields
from gpuoph._base.arrays import HostArray


def line_ends(block: bytes) -> HostArray:
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1
    return ends if block.endswith(b"\n") or not block else np.append(ends, len(block))


def parse_json_lines(block: bytes, wanted: JsonFields) -> None:
    return None


def parse_csv(block: bytes, wanted: CsvFields) -> None:
    return None
