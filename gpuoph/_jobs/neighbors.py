"""What are each row's nearest neighbours?"""

from gpuoph._base.arrays import HostArray
from gpuoph._jobs import suspicions
from gpuoph._jobs.matching import Matching, read_corpus
from gpuoph._search.neighbors import nearest


def find(matching: Matching, n: int) -> tuple[HostArray, HostArray]:
    """Among the rows of `against` if there is one, and otherwise among the other inputs."""
    corpus, rows = read_corpus(matching)
    suspicions.check_rows(matching, rows.n_empty, len(corpus))
    n_indexed = rows.n_against if matching.against else len(corpus)
    return nearest(corpus.sets(), n_indexed, bool(matching.against), n, matching.search.backend)
