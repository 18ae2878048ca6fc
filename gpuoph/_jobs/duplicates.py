"""Which rows should be kept?"""

from gpuoph._batch import Batch
from gpuoph._jobs import suspicions
from gpuoph._jobs.matching import Matching, Rows, read_corpus
from gpuoph._jobs.steps import Inspection
from gpuoph._search.joins import originals_in
from gpuoph._search.verdicts import Deduplication, verdicts
from gpuoph._shingling import symbol_digests


def inspection(matching: Matching) -> Inspection:
    def inspect(batch: Batch) -> None:
        if batch.texts is not None and matching.hashing.shingling.unit == "word":
            batch.symbols = symbol_digests(batch.texts, matching.hashing.backend)

    return inspect


def decide(matching: Matching) -> tuple[Deduplication, Rows]:
    corpus, rows = read_corpus(matching, inspection(matching))
    return verdicts(originals_in(corpus, rows.n_against), rows.n_against), rows


def check(matching: Matching, result: Deduplication, rows: Rows) -> None:
    suspicions.check_rows(matching, rows.n_empty, sum(rows.counts))
    n_dropped = len(result.keep) - int(result.keep.sum())
    suspicions.check_symbols(matching, suspicions.count_symbol_losses(result, rows), n_dropped)


def find(matching: Matching) -> tuple[Deduplication, Rows]:
    result, rows = decide(matching)
    check(matching, result, rows)
    return result, rows
