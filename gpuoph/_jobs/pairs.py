"""Which rows resemble each other?"""

from typing import NamedTuple

import numpy as np

from gpuoph._base import strings
from gpuoph._base.strings import Strings
from gpuoph._batch import Batch
from gpuoph._io.output import whole_compressed_file
from gpuoph._jobs import remembered, steps, suspicions
from gpuoph._jobs.matching import Matching, read_corpus
from gpuoph._jobs.remembered import Remembered, Sightings
from gpuoph._jobs.signing import Wants
from gpuoph._search.joins import Pairs, pairs_in
from gpuoph._writers import report_file


class Found(NamedTuple):
    pairs: Pairs
    n_rows: int
    more_columns: report_file.Columns


def _with_remembered(matching: Matching, known: Remembered) -> Found:
    def finish(batch: Batch) -> tuple[int, Sightings, Strings]:
        found = known.sightings(batch, only_first=False)
        return len(batch), found, strings.blank(len(found.rows)) if batch.names is None else batch.names[found.rows]

    n_rows, parts, names = 0, [], []
    for _, (count, found, own) in steps.run(
        matching.inputs, matching.hashing, steps.Steps(finish, wants=Wants(signatures=False, sets=True))
    ):
        parts.append(found.after(n_rows))
        names.append(own)
        n_rows += count
    whole = remembered.joined(parts)
    every = np.arange(len(whole.rows))
    columns: report_file.Columns = {"similarity_is": (strings.from_tokens(["estimate"]), np.zeros_like(every))}
    if known.has_names or any(reader.has_ids for reader in matching.inputs):
        columns |= {"left_id": (strings.joined(names), every), "right_id": (whole.names, every)}
    return Found(Pairs(whole.rows, whole.numbers, whole.similarity), n_rows, columns)


def find(matching: Matching) -> Found:
    if matching.remembered:
        return _with_remembered(matching, matching.remembered)
    corpus, rows = read_corpus(matching)
    suspicions.check_rows(matching, rows.n_empty, sum(rows.counts))
    pairs = pairs_in(corpus, rows.n_against if matching.against else None)
    if (names := rows.names()) is None:
        return Found(pairs, len(corpus), {})
    return Found(
        pairs, len(corpus), {"left_id": (names, pairs.left + rows.n_against), "right_id": (names, pairs.right)}
    )


def write(found: Found, output: str) -> None:
    with whole_compressed_file(output) as file:
        report_file.write(file, dict(found.pairs._asdict()) | found.more_columns)
