"""The "cpu" back end: the C++ of kernels/cpu, on our own thread pool."""

# The names imported here are the operations of contract.py.
# ruff: noqa: F401
# mypy: implicit-reexport

from gpuoph._backends.cpu import native
from gpuoph._backends.cpu.compact import Ranker, survey_rows, write_rows
from gpuoph._backends.cpu.hashing import any_repeats, hash_sets, hash_weighted, stage
from gpuoph._backends.cpu.joins import components, similar_pairs, survivors
from gpuoph._backends.cpu.learning import fill_codes, histogram, row_sums
from gpuoph._backends.cpu.lookup import RowLookup, similar_rows
from gpuoph._backends.cpu.neighbors import all_pairs, nearest, neighbor_index
from gpuoph._backends.cpu.prefix_joins import container_search, link
from gpuoph._backends.cpu.records import is_utf8, line_ends, parse_csv, parse_json_lines
from gpuoph._backends.cpu.signatures import (
    band_keys,
    best_matches,
    bin_totals,
    densify,
    expand,
    match_counts,
    pack,
    packed_counts,
    unpack,
)
from gpuoph._backends.cpu.text import (
    normalise,
    parse_lines,
    set_bits,
    shingle,
    shingle_tokens,
    symbol_digests,
    token_ids,
)

NAME = "cpu"
ranker, row_lookup = Ranker, RowLookup


def probe() -> None:
    """Raise if this back end cannot run."""
    native.ensure_loaded()
