"""Which rows resemble each other?"""

from gpuoph._io.output import whole_compressed_file
from gpuoph._jobs import suspicions
from gpuoph._jobs.matching import Matching, Rows, read_corpus
from gpuoph._search.joins import Pairs, pairs_in
from gpuoph._writers import report_file


def find(matching: Matching) -> tuple[Pairs, Rows]:
    corpus, rows = read_corpus(matching)
    suspicions.check_rows(matching, rows.n_empty, sum(rows.counts))
    return pairs_in(corpus, rows.n_against if matching.against else None), rows


def write(pairs: Pairs, rows: Rows, output: str) -> None:
    columns: report_file.Columns = dict(pairs._asdict())
    if (names := rows.names()) is not None:
        columns |= {"left_id": (names, pairs.left + rows.n_against), "right_id": (names, pairs.right)}
    with whole_compressed_file(output) as file:
        report_file.write(file, columns)
