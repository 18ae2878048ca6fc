"""The "numpy" back end: the definition of every operation, written to be read, in bounded memory."""

# The names imported here are the operations of contract.py.
# ruff: noqa: F401
# mypy: implicit-reexport

from gpuoph._backends.reference.bits import expand, pack, packed_counts, set_bits, unpack
from gpuoph._backends.reference.compact import ranker, similar_rows, survey_rows, write_rows
from gpuoph._backends.reference.hashing import hash_sets, stage
from gpuoph._backends.reference.joins import components, container_search, link, similar_pairs, survivors
from gpuoph._backends.reference.learning import fill_codes, histogram, row_sums
from gpuoph._backends.reference.neighbors import all_pairs, nearest, neighbor_index
from gpuoph._backends.reference.ranking import best_matches
from gpuoph._backends.reference.records import line_ends, parse_csv, parse_json_lines
from gpuoph._backends.reference.set_lines import parse_lines
from gpuoph._backends.reference.signatures import band_keys, bin_totals, densify, match_counts, row_lookup
from gpuoph._backends.reference.text import normalise, shingle, shingle_tokens, symbol_digests, token_ids
from gpuoph._backends.reference.weighted import any_repeats, hash_weighted
from gpuoph._base.strings import is_utf8

NAME = "numpy"
