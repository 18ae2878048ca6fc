"""Which rows should be kept?"""

from gpuoph._jobs.matching import Matching, Rows, read_corpus
from gpuoph._search.joins import originals_in
from gpuoph._search.verdicts import Deduplication, verdicts


def find(matching: Matching) -> tuple[Deduplication, Rows]:
    corpus, rows = read_corpus(matching)
    return verdicts(originals_in(corpus, rows.n_against), rows.n_against), rows
