"""Ten nearest neighbours by signatures, beside all the estimates and NumPy's selection, on one thread."""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import best_seconds, print_table, processor, read_rows, require

import gpuoph
from gpuoph import estimators
from gpuoph._base import threads


def by_pairwise(rows: Any, queries: Any, estimator: Any) -> Any:
    every = estimators.pairwise(queries, rows, estimator, backend="cpu")
    return np.take_along_axis(every, np.argpartition(-every, 10, axis=1)[:, :10], 1)


def cases(texts: list[str]) -> Iterator[list[object]]:
    for shingle, b in ((5, None), (1, None), (1, 1), (1, 4)):
        rows: Any = gpuoph.OnePermutationHasher().hash_text(texts, shingle)
        rows, estimator = (rows.low_bits(b), estimators.r_bbit) if b else (rows, estimators.r_mat)
        fused = functools.partial(gpuoph.nearest_neighbors, rows, 10, rows[:500], estimate=True, backend="cpu")
        plain = functools.partial(by_pairwise, rows, rows[:500], estimator)
        require(np.array_equal(fused()[1], -np.sort(-plain()).clip(max=0)), "the same similarities")
        seconds = best_seconds({"fused": fused, "plain": plain}, 2, patience=1)
        yield [shingle, b or 32, 1e9 * seconds["fused"] / 500 / len(rows), seconds["plain"] / seconds["fused"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, help="a JSON Lines file")
    print(processor())
    header = "Words in a shingle", "Bits in a bin", "Nanoseconds a pair", "Times as fast as pairwise and argpartition"
    with threads.Limit(1):
        print_table(header, cases([text for text in read_rows(parser.parse_args().texts) if text.strip()]))


if __name__ == "__main__":
    main()
