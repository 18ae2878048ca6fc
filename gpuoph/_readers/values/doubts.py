"""Where rows can be read in two ways, whether a sample speaks for the way that was not taken, and how to say so."""

import collections
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuoph._base.arrays import HostArray
from gpuoph._core.measures import Measure
from gpuoph._core.sets import is_present
from gpuoph._readers.options import ReadOptions
from gpuoph._readers.reader import SampleRow
from gpuoph._readers.values.kinds import NUMBERS

_SMALLEST_HASH = 1 << 24  # as a rule, of the largest among a few
_SAME_SET = "rows that differ are the same set, or nearly"
_TAKEN = {
    "items": "each row was read as the set of its items",
    "vector": "each row was read as a vector, the places of its non-zero values",
    "bits": "each row was read as packed bits",
    "text": "each row was read as one text",
}
_FORMS = {
    "items": "each row as a set of its items",
    "vector": "the rows as a matrix",
    "bits": "the bits unpacked, by numpy.unpackbits",
    "text": "each row as one string",
}


def worded(taken: str, evidence: str, others: Sequence[str], options: ReadOptions) -> str:
    if not options.reporter.has_read_as:
        return f"{_TAKEN[taken]}, but {evidence}; if so, give {' or '.join(_FORMS[how] for how in others)}"
    ways = " or ".join(f"read_as={how!r}" for how in others)
    return f"{_TAKEN[taken]}, but {evidence}; if so, pass {ways}, and if not, read_as={taken!r}"


def _by_value(options: ReadOptions) -> str:
    if options.reporter.by_value:
        return f"To compare by value, pass {options.reporter.by_value}"
    weighted = "use WeightedHasher" if options.policy.keeps_signatures else "pass weighted=True"
    return f"To compare by value, {weighted}; for sequences of token ids, unit='token'"


def has_repeats(cells: HostArray) -> bool:
    ordered = np.sort(cells, axis=1)
    return bool((ordered[:, 1:] == ordered[:, :-1]).any())


def are_mostly_absent(cells: HostArray) -> bool:
    """Whether a fair share of the cells are zeros or gaps, which a list of ids has only at its end."""
    is_gap = cells != cells
    is_inside = np.logical_or.accumulate(~is_gap[:, ::-1], axis=1)[:, ::-1]
    return bool((cells == 0).sum() + (is_gap & is_inside).sum() >= 0.2 * max(1, is_inside.sum()))


def _look_like_ids(cells: HostArray) -> bool:
    """Whether the numbers in a row differ from each other, up to any padding at its end, and some are large."""
    is_inside = np.logical_or.accumulate((is_present(cells) & (cells != -1))[:, ::-1], axis=1)[:, ::-1]
    rows = [row[own] for row, own in zip(cells, is_inside, strict=True)]
    n_cells, n_absent = int(is_inside.sum()), int((is_inside & ~is_present(cells)).sum())
    n_distinct = sum(len(np.unique(row)) for row in rows)
    is_large = n_cells > len(rows) and np.nanmax(np.abs(cells)) >= cells.shape[1] - 1
    return bool(is_large and n_absent <= 0.15 * n_cells and n_distinct >= 0.85 * n_cells)


def _look_like_bits(cells: HostArray) -> bool:
    """Whether the upper half of each number has its share of the set bits. That of a count has hardly any."""
    if cells.dtype.kind not in "iu" or (cells.dtype.kind == "i" and cells.itemsize not in (1, 8)):
        return False
    words = np.where(cells == -1, 0, cells) if cells.dtype.kind == "i" else cells
    words = words.astype(f"u{cells.itemsize}")
    return bool(5 * np.bitwise_count(words >> 4 * cells.itemsize).sum() >= max(1, np.bitwise_count(words).sum()))


def of_matrix(cells: HostArray, options: ReadOptions) -> str | None:
    """Of whole numbers that were read as vectors."""
    others = ["items"] * _look_like_ids(cells) + ["bits"] * _look_like_bits(cells)
    if not others or (options.policy.weighted and cells.dtype != np.uint8 and cells.dtype != np.uint64):
        return None
    if "items" not in others:
        return worded("vector", "the numbers look like packed bits", others, options)
    evidence = "the numbers look like ids" + " or packed bits" * ("bits" in others)
    return f"{_SAME_SET}: {worded('vector', evidence, others, options)}. {_by_value(options)}"


def _look_like_signed_weights(cells: HostArray) -> bool:
    """Say whether some numbers are negative, and are neither hashes nor the -1 that fills up a short row."""
    is_padding = np.logical_and.accumulate(cells[:, ::-1] == -1, axis=1)[:, ::-1]
    negative = cells[(cells < 0) & ~is_padding]
    return bool(len(negative) and negative.min() > -_SMALLEST_HASH)


def of_lists(cells: HostArray, options: ReadOptions) -> str | None:
    """Of whole numbers, in lists of one length, that were read as items."""
    if options.policy.weighted and _look_like_signed_weights(cells):
        return worded("items", "the lists are of one length and look like weights with signs", ["vector"], options)
    has_gaps = bool((cells != cells).any())
    may_be_counts = are_mostly_absent(cells) and (has_gaps or has_repeats(cells))
    is_small = not has_gaps and cells.dtype.kind in "iu" and 0 <= cells.min() <= cells.max() < 256
    may_be_bits = (may_be_counts or cells.dtype == np.uint8) and _look_like_bits(
        cells.astype(np.uint8) if is_small else cells
    )
    if not (others := ["vector"] * may_be_counts + ["bits"] * may_be_bits):
        return of_padding(cells, options)
    evidence = " or ".join({"vector": "counts", "bits": "packed bits"}[how] for how in others)
    return worded("items", f"the lists are of one length and look like {evidence}", others, options)


def of_padding(cells: HostArray, options: ReadOptions) -> str | None:
    """Of numbers that were read as items."""
    if options.policy.in_order or cells.shape[1] < 2 or not ((cells[:, -1] == -1) & (cells[:, -2] == -1)).any():
        return None
    return "-1 seems to fill up the shorter rows, but was read as an item that they share; mask it, or make it null"


def are_sentences(lists: Sequence[Any]) -> bool:
    """Whether the strings of these lists read as prose. Names are short, end in no stop, and recur in other rows."""
    rows = {tuple(item for item in row[:20] if isinstance(item, str)) for row in lists}
    counts = collections.Counter(item for row in rows for item in set(row))
    if not counts or sum(count > 1 for count in counts.values()) >= 0.3 * len(counts):
        return False
    n_stopped = sum(item.rstrip("\"'”) \n").endswith((".", "?", "!", "。", "？", "！")) for item in counts)
    return 2 * n_stopped >= len(counts) or sum(len(item.split()) for item in counts) >= 10 * len(counts)


def _are_counts(rows: Sequence[Any]) -> bool:
    """Say whether pairs of numbers look like a bag of words: ids that rise within each row, most with a count of 1."""
    pairs = [pair for row in rows for pair in row]
    do_rise = all(first[0] < second[0] for row in rows for first, second in itertools.pairwise(row))
    return do_rise and len(pairs) > len(rows) and 2 * sum(count == 1 for _, count in pairs) >= len(pairs)


def of_pairs(lists: Sequence[Any], options: ReadOptions) -> str | None:
    """Return a doubt about lists of items with their weights, as pandas makes of Arrow's maps and as gensim gives."""
    rows = [row[:20] for row in lists[:20]]
    pairs = [pair for row in rows for pair in row]
    if not all(pair is not None and len(pair) == 2 and isinstance(pair[1], NUMBERS) for pair in pairs):
        return None
    are_ids = all(isinstance(pair[0], NUMBERS) for pair in pairs)
    if not (
        all(isinstance(pair[0], str) for pair in pairs) or options.policy.weighted or (are_ids and _are_counts(rows))
    ):
        return None
    otherwise = ", and if not, pass read_as='items'" * options.reporter.has_read_as
    return (
        f"each pair of {'an id' if are_ids else 'a string'} and a number was read as one item; if the numbers are "
        f"weights, make each row a dict{otherwise}"
    )


def of_mappings(mappings: Sequence[Mapping[Any, Any]], options: ReadOptions) -> str | None:
    """Whose keys were read as items."""
    rows = [SampleRow(tuple(one), tuple(one.values())) for one in mappings[:50] if len(one) < 5000]
    if options.policy.weighted or not all(isinstance(value, NUMBERS) for row in rows for value in row.values or ()):
        return None
    values = np.array([[value == 0 for row in rows for value in row.values or ()]])
    if len({row.ids for row in rows}) == 1 and values.size and values.mean() >= 0.2:
        return worded("items", "all have the same keys, and many of the values are zeros", ["vector"], options)
    return None if options.policy.keeps_signatures else of_lost_values(rows, options)


def _is_padded(rows: Sequence[SampleRow]) -> bool:
    """Whether rows fill their first columns and no others, as dense vectors and padded sequences do."""
    if not all(isinstance(id_, int) for row in rows for id_ in row.ids):
        return False
    n_filled = sum(min(row.ids) <= 1 and max(row.ids) - min(row.ids) < 1.25 * len(row.ids) for row in rows)
    return n_filled >= 0.9 * len(rows)


def _lose_their_differences(rows: Sequence[SampleRow]) -> bool:
    rows = [row for row in rows if row.ids]
    n_sets = len({frozenset(row.ids) for row in rows})
    if all(row.values is None for row in rows):
        return len(set(rows)) >= max(10, 10 * n_sets)
    distinct = {frozenset(zip(row.ids, row.values or row.ids, strict=True)) for row in rows}
    has_values = len({value for row in rows for value in row.values or ()}) > 1
    return has_values and len(distinct) > 1 and (n_sets <= len(distinct) / 2 or _is_padded(rows))


def of_lost_values(rows: Sequence[SampleRow], options: ReadOptions) -> str | None:
    if options.policy.weighted or options.policy.in_order or not _lose_their_differences(rows):
        return None
    return (
        f"{_SAME_SET}: only which ids a row has counts, such as a dense row's non-zero columns, and not their values "
        f"or order. {_by_value(options)}"
    )


def _would_count(values: Sequence[Any], measure: Measure) -> bool:
    """Say whether a row's values would change a cosine or a dot product."""
    distinct = set(values)
    if measure.is_dot:
        return bool(distinct - {1})
    return len(distinct) > 1 or any(isinstance(value, int | float) and value < 0 for value in distinct)


def of_values(rows: Sequence[SampleRow], measure: Measure, options: ReadOptions) -> str | None:
    """Return a doubt about a search that leaves out the values of its rows."""
    is_unweighted = measure.multiplies and not options.policy.weighted
    if is_unweighted and any(_would_count(row.values or (), measure) for row in rows):
        name = "dot product" if measure.is_dot else "cosine"
        return (
            f"the rows have weights, but this {name} goes only by which ids they have; for the usual {name} of two "
            "vectors, pass weighted=True"
        )
    return of_lost_values(rows, options)


def of_empty_rows(n_empty: int, n_rows: int, column: str = "") -> str | None:
    if n_empty < 2 or n_empty < n_rows / (10 if n_empty >= 5 else 2):
        return None
    way_out = f"{column[:200]!r} was read, and column= names another" if column else "check the input"
    return f"{n_empty:,} of {n_rows:,} rows are empty, so they match nothing; {way_out}"


def of_widths(narrow: int, wide: int) -> str:
    return (
        f"vectors of {narrow} places are compared with vectors of {wide}, place by place; that is wrong unless a place "
        "means the same in both, which it does not in fingerprints that were folded to different widths"
    )


def of_dense(cells: HostArray, options: ReadOptions) -> str | None:
    """Of numbers that were read as vectors."""
    members = [np.flatnonzero(is_present(row)) for row in cells[:50]]
    rows = [SampleRow(tuple(own.tolist()), tuple(row[own].tolist())) for row, own in zip(cells, members, strict=False)]
    return of_lost_values(rows, options)
