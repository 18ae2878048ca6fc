"""The rough costs and break-even sizes by which we choose between two ways to do the same work.

A name that ends in NS is in nanoseconds of one CPU thread. These are estimates, and within a section only their ratios
matter. None changes an exact result, but those for `recall=` decide whether a search is exact.
"""

from typing import NamedTuple

# Hashing, where an id under one permutation counts as a nanosecond.
BINS_PER_NS = 4  # of a signature, to clear and write
K_PERMUTATIONS_PER_NS = 8  # of an id
WEIGHTED_ID_NS = 25
DART_NS = 5
SHINGLED_BYTE_NS = 3

# The CPU or a GPU.
START_GPU_NS = 2_000_000_000  # importing CuPy, making a context, and the first-use check
LEAST_UPLOADED_NS = 1 << 17  # less work is done before a GPU has the data
LEAST_OFFLOADED_SEARCH_NS = 50_000_000  # a shorter search would not pay for its uploads and launches
LINKED_KEY_NS = 5  # for each band key, to unite the rows that share it
JOINED_ITEM_NS = 10  # for each id or byte of a small group
MOST_GPU_GROUP_ROWS = 64  # all pairs of more would cost more than the host's pruned join

# The variants of the GPU's hashing kernel.
TABLE_SHARE = 0.75  # of the cache, for a tabulated permutation: the ids pass through it too
LAZY_FROM = 48  # bytes of values for each bin: in a shorter row, nearly every sector holds one that is needed
AHEAD_BELOW = 256  # ids a row, on average: a longer one has enough loads of its own

# A join by all pairs, by a prefix filter or by bit planes.
MOST_UNRANKED_ROWS = 16  # of a group, for which comparing all pairs costs less than ranking their ids
FEWEST_PLANE_JOIN_ROWS = 1024  # of a group
PREFIX_ENTRY_NS = 11.0
PREFIX_COMPARED_ID_NS = 4.0
JOIN_PLANE_NS = 0.004  # for each pair of rows and each id of the first
JOIN_NUMBERING_NS = 25.0  # for each id, whenever it is indexed or looked up
JOIN_LISTED_PAIR_NS = 60.0

# A bit plane or an inverted list for an id.
ROWS_PER_PLANE_MEMBER = 1024  # if one row in this many has the id, adding a plane costs less than its list
ROWS_PER_WEIGHT_PLANE_MEMBER = 25
FEWEST_PLANE_MEMBERS = 4

# Bit planes, or lists alone.
COUNTED_POSTING_NS = 1.0
COUNTED_ROW_NS = 2.0  # for each row that a query's lists have
MARKED_ROW_NS = 10  # more, for a row that enters a list from a tile

# Planes of weights and a comparison of the best rows, or exact sums from lists alone.
WEIGHT_POSTING_NS = 0.7
LISTED_SUM_NS = 2.5  # for each row that a query's short lists have
MOST_CACHED_SUMS = 1 << 16  # beyond which an exact one, which is larger, costs twice that
SUMMED_ROW_NS = 0.4  # for every row, if they are long
WEIGHT_PAIR_NS = 0.4  # for each pair of rows in tiles
WEIGHT_PLANE_NS = 0.035  # for each pair and frequent id
COMPARED_ROW_NS = 300  # for each row of a list, with those that it replaced
COMPARED_ID_NS = 3  # likewise
WEIGHT_INDEXING_NS = 40  # for each id, to unpack a kept index and build planes

# Meeting each pair of a self-search once, or twice.
REVERSE_INSERT_NS = 200
MOST_REVERSE_LIST_ROWS = 256  # a row enters another's list alone, which takes time in proportion to its length
MOST_SYMMETRIC_SHARE = 0.85  # of its ids that a query's last neighbour has, beyond which it gives most rows up early
MOST_SYMMETRIC_SIMILARITY = 0.7  # the same for weighted rows

MOST_UNINDEXED_QUERIES = 6  # which cost less to compare with every row than an index does to build


class RowCost(NamedTuple):
    """The nanoseconds of a step for a row, and for each of its ids."""

    per_row: float
    per_id: float


class SearchCosts(NamedTuple):
    """The costs of the steps that a neighbour search takes once for each row."""

    hashing: RowCost
    indexing: RowCost
    querying: RowCost


# An exact neighbour search, or passes until `recall=` is reached.
PLAIN_SEARCH_NS = SearchCosts(hashing=RowCost(60, 3), indexing=RowCost(60, 10), querying=RowCost(400, 8))
WEIGHTED_SEARCH_NS = SearchCosts(hashing=RowCost(1300, 33), indexing=RowCost(200, 25), querying=RowCost(400, 25))
TILE_PAIR_NS = 0.045  # for each pair of rows
SEARCH_PLANE_NS = 0.0035  # for each pair and frequent id
SYMMETRIC_SHARES = 0.65, 0.55  # of a full scan, that a self-search takes: without weights, and with them
POSTING_NS = 5  # for each rare id that a pair shares
LIST_INSERT_NS = 40  # for a row that enters a query's list
LIST_MOVE_NS = 0.6  # more, for each position of that list
FOUND_AGAIN_NS = 25  # for a row that a pass finds, and that is listed already
INSERTS_IN_PASSES = 0.6  # in all passes together, as a share of the exact search's
SAMPLE_INDEXING_PASSES = 0.35  # what indexing every row for a sample costs, in passes
SAMPLE_SLOWDOWN = 1.4  # of a sample's query, against one of the exact search
MOST_WASTED_SHARE = 0.15  # of an exact search, on a sample that may show passes to be slower

# An index's top k among its candidates, or by a scan of every row. Comparing and scanning are for 256 bins.
CANDIDATE_GATHER_NS = 60
CANDIDATE_COMPARE_NS = 140
SCAN_SEGMENT_NS = 300_000
SCAN_ROW_NS = 110  # once for all the queries
SCAN_PAIR_NS = 9
SCAN_LISTED_NS = 400

# An index's exhaustive ranking by a scan or by bit planes.
MOST_SCANNED_QUERIES = 128  # which cost less to scan for than planes do to build
MOST_FILLED_FOR_PLANES = 64  # bins of an average row, beyond which planes take much memory and gain little

# Adding to an index row by row, or as a segment.
MOST_ROWS_ADDED_SINGLY = 32
