"""Arrays as the data frames that Dask's shuffle moves."""

from collections.abc import Sequence
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd


def frame(columns: dict[str, Any], *pieces: Sequence[Any]) -> Any:
    """Each piece has an array for each column."""
    arrays = ([np.zeros(0, dtype), *column] for dtype, *column in zip(columns.values(), *pieces, strict=True))
    joined = {name: np.concatenate(column) for name, column in zip(columns, arrays, strict=True)}
    return pd.DataFrame({name: pd.Series(array, dtype=columns[name]) for name, array in joined.items()}, copy=False)


def shuffled(frames: list[Any], columns: dict[str, Any], on: str) -> list[Any]:
    """Rows with equal values end in one frame."""
    return list(dd.from_delayed(frames, frame(columns), verify_meta=False).shuffle(on, ignore_index=True).to_delayed())


def dealt(frames: list[Any], columns: dict[str, Any], on: str, count: int) -> list[Any]:
    """Rows with the value i end in frame i."""
    table = dd.from_delayed(frames, frame(columns), verify_meta=False)
    return list(table.set_index(on, divisions=list(range(count + 1))).to_delayed())
