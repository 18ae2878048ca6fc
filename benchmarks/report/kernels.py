"""Every other kernel beside its floor. To add one, yield a Case from one of the generators here."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import cupy
import numpy as np
from gpu_neighbors import SHAPES, families

import gpuoph
from gpuoph._backends import cpu, cuda
from gpuoph._backends.contract import Goal, Lists, Ranking, SearchBlock, Taken
from gpuoph._backends.cuda import text
from gpuoph._base import strings
from gpuoph._base.arrays import offsets_from
from gpuoph._core.measures import COSINE
from gpuoph._core.seeds import donors
from gpuoph._core.sets import DeviceSets, DeviceTexts, SetBatch
from gpuoph._core.text_rules import Shingling
from gpuoph._hashing.hashers import hashing_of
from report import data, timing
from report.data import Rows, is_tiling, tiled
from report.record import Record, is_emulated, require

K = 256


class Case(NamedTuple):
    kernels: str
    work: str
    n_bytes: int  # that must be read and written
    milliseconds: float


def _tabulate(record: Record, cases: Iterable[Case]) -> None:
    record.note(
        "Events time the back end's call, which includes the host's share if it waits for the device. The floor is "
        f"the time in which a copy moves as many bytes as the input and the result have. k is {K}."
    )
    rows = ([case.kernels, case.work, *timing.beside_floor(case.n_bytes, case.milliseconds)] for case in cases)
    record.table(["Kernels", "Work", *timing.FLOOR_HEADER], rows)


def _arrays(result: Any) -> Sequence[Any]:
    return result if isinstance(result, tuple) else [result]


def _by_rows(kernels: str, work: str, block: Any, copies: int, call: Callable[[Any, Any], Any], reads: int = 1) -> Case:
    """Time `call(backend, rows)`, whose results for copies of a block are copies of its results for the block."""
    rows = tiled(block, copies)
    timed = timing.by_events(lambda: call(cuda, rows))
    found, expected = _arrays(timed.result), _arrays(call(cpu, block))
    require(all(is_tiling(*pair, copies) for pair in zip(found, expected, strict=True)), kernels)
    n_bytes = reads * rows.nbytes + sum(array.nbytes for array in found)
    return Case(kernels, f"{len(rows):,} rows, {work}", n_bytes, timed.milliseconds)


def signatures_of(n_rows: int, length: int) -> np.ndarray:
    """Return the signatures of rows with few columns, so that some bins match."""
    return gpuoph.OnePermutationHasher(K, backend="cpu").hash(data.matrix(np.full(n_rows, length), 4096)).values


def _signature_cases(n_bytes: int) -> Iterator[Case]:
    n_rows = data.block_rows(n_bytes, 8 * K)
    copies, order = max(2, n_bytes // (4 * K * n_rows)), donors(0, K)
    short, full = signatures_of(n_rows, 30), signatures_of(n_rows, 400)
    bits, others = cpu.pack(full, 1), {cpu: full[:64], cuda: cupy.asarray(full[:64])}
    other_bits = {cpu: bits[:64], cuda: cupy.asarray(bits[:64])}
    backwards = {cpu: full[::-1].copy(), cuda: tiled(full[::-1], copies)}
    filled, _ = cpu.bin_totals(full)
    indptr = {cpu: offsets_from(filled), cuda: cupy.asarray(offsets_from(np.tile(filled, copies)))}

    def case(kernels: str, work: str, call: Callable[[Any, Any], Any], block: Any = full, reads: int = 1) -> Case:
        return _by_rows(kernels, work, block, copies, call, reads)

    yield case("densify", "of 30 ids", lambda backend, rows: backend.densify(rows, order), short)
    yield case("densify", "of 400 ids", lambda backend, rows: backend.densify(rows, order))
    yield case("pack", "b = 4", lambda backend, rows: backend.pack(rows, 4))
    yield case("unpack", "b = 4", lambda backend, rows: backend.unpack(rows, K, 4), cpu.pack(full, 4))
    yield case("bin_totals", "of 400 ids", lambda backend, rows: backend.bin_totals(rows))
    yield case("expand", "b = 8", lambda backend, rows: backend.expand(rows, 8, None, indptr[backend]))
    yield case("densify, band_keys", "32 bands", lambda backend, rows: backend.band_keys(rows, order, 32, 8, 32).T)
    yield case(
        "match_counts",
        "each against one",
        lambda backend, rows: backend.match_counts(rows, backwards[backend], False),
        reads=2,
    )
    yield case(
        "pairwise_counts",
        f"each against {len(others[cpu])}",
        lambda backend, rows: backend.match_counts(rows, others[backend], True),
    )
    yield case(
        "packed_counts",
        "each against itself, b = 1",
        lambda backend, rows: backend.packed_counts(rows, rows, K, 1, False),
        bits,
    )
    yield case(
        "pairwise_counts",
        f"each against {len(others[cpu])}, b = 1",
        lambda backend, rows: backend.packed_counts(rows, other_bits[backend], K, 1, True),
        bits,
    )
    lengths = tiled(filled, copies)
    timed = timing.by_events(lambda: cuda.row_offsets(lengths))
    require(np.array_equal(timed.result.get(), indptr[cuda].get()), "row_offsets")
    yield Case("row_offsets", f"{len(lengths):,} rows", 2 * lengths.nbytes, timed.milliseconds)
    for block, b in ((full, 0), (bits, 1)):
        yield _best_matches(block, copies, Ranking(K, b, b / 2, 10, 0.0))


def _best_matches(block: np.ndarray, copies: int, ranking: Ranking) -> Case:
    queries, rows = tiled(block[:1024], copies // 4 + 1), cupy.asarray(block)
    timed = timing.by_events(lambda: cuda.best_matches(queries, rows, ranking))
    pairs = zip(timed.result, cpu.best_matches(block[:1024], block, ranking), strict=True)
    require(all(is_tiling(*pair, copies // 4 + 1) for pair in pairs), "best_matches")
    work = f"{len(queries):,} rows against {len(rows):,}" + (f", b = {ranking.bits}" if ranking.bits else "")
    return Case("best_matches", work, sum(one.nbytes for one in (queries, rows, *timed.result)), timed.milliseconds)


def text_cases(n_bytes: int, hashers: Sequence[Callable[..., Any]]) -> Iterator[Case]:
    """Yield the normalising of pages of 500 words, and then their hashing by each hasher."""
    words = np.random.default_rng(0).integers(50_000, size=(min(201, data.block_rows(n_bytes, 3000)), 500))
    pages = [" ".join(f"W{word:x}" for word in page) for page in words.tolist()]
    block, shingling = strings.from_tokens(pages), Shingling()
    copies = max(2, n_bytes // block.nbytes)
    texts = DeviceTexts(offsets_from(np.tile(np.diff(block.offsets), copies)), tiled(block.data, copies))
    normal, work = timing.by_events(lambda: cuda.prepared(texts, shingling, cpu)), f"{len(texts):,} pages of 500 words"
    lower = np.frombuffer("".join(pages).lower().encode(), np.uint8)
    require(is_tiling(normal.result.ids, lower, copies), "normalised texts")
    yield Case("measure_texts, copy_runs", work, 2 * texts.ids.nbytes, normal.milliseconds)
    with text.uploaded(normal.result, cpu) as (_, spans):
        for make in hashers:
            hasher = make(backend="cpu")
            timed = timing.by_events(functools.partial(text.hash_spans, spans, shingling, hashing_of(make()).plan))
            require(is_tiling(timed.result, hasher.hash_text(pages).values, copies), f"texts, by {hasher!r}")
            size = texts.ids.nbytes + timed.result.nbytes
            yield Case("shingles", f"{work}, {hasher.scheme.kind}", size, timed.milliseconds)


def _repeats(rows: Rows, kernels: str, work: str, ids: np.ndarray, expected: np.ndarray) -> Case:
    matrix = rows.on_device
    sets = SetBatch(matrix.indptr, tiled(ids, rows.copies), matrix.data, rows.shape[1])
    timed = timing.by_events(lambda: cuda.repeating_rows(sets))
    require(timed.result is not None and np.array_equal(timed.result.rows, expected), kernels)
    return Case(kernels, f"{len(sets):,} rows of 100 ids, {work}", rows.n_bytes(0), timed.milliseconds)


def _set_bits(n_bytes: int) -> Case:
    bits = np.random.default_rng(0).random((data.block_rows(n_bytes, 4096), 2048)) < 0.02
    copies = max(2, n_bytes // (400 * len(bits)))
    packed = tiled(np.packbits(bits, axis=1), copies)
    timed = timing.by_events(lambda: cuda.set_bits(packed))
    found = timed.result.to_host()
    require(is_tiling(np.diff(found.indptr), bits.sum(axis=1), copies), "set_bits")
    # Within a row the places may be in any order, so the last copy is sorted.
    last = found.rows(len(found) - len(bits), len(found)).in_order_of_id()
    require(np.array_equal(last.ids, np.nonzero(bits)[1]), "set_bits")
    return Case("set_bits", f"{len(found):,} rows of 2,048 bits", packed.nbytes + found.ids.nbytes, timed.milliseconds)


def _permutation_table(columns: int) -> Case:
    rows = Rows(data.matrix(np.array([1000]), columns), 1)
    make = data.one_permutation(K, lookup="array")
    timed = timing.by_events(lambda: make(backend="cuda").hash(rows.on_device))
    rows.require_signatures(timed.result.values, make)
    return Case("tabulate", f"a new hasher's first row, {columns:,} columns", 4 * columns, timed.milliseconds)


def _input_cases(n_bytes: int) -> Iterator[Case]:
    many = functools.partial(gpuoph.KPermutationHasher, K)
    yield from text_cases(n_bytes // 2, [data.one_permutation(K), many])
    rows = Rows.plain(n_bytes // 2, 100, K)
    weighted = rows.kernel_milliseconds(functools.partial(gpuoph.WeightedHasher, K))
    yield Case("weighted", f"{rows.shape[0]:,} rows of 100 ids", rows.n_bytes(K), weighted)
    yield _repeats(rows, "check_weights", "in order", rows.block.indices, np.zeros(0))
    unordered = rows.block.indices[::-1].copy()
    unordered[1] = unordered[0]
    first_rows = np.arange(rows.copies) * rows.block.shape[0]
    yield _repeats(rows, "check_weights, any_repeats", "out of order", unordered, first_rows)
    yield _set_bits(n_bytes // 2)
    yield _permutation_table(min(2**26, n_bytes))


def _roots(parents: np.ndarray) -> np.ndarray:
    while not np.array_equal(grandparents := parents[parents], parents):
        parents = grandparents
    return parents


def _link_rows(n_rows: int) -> Case:
    keys = np.random.default_rng(0).integers(1, 100 * n_rows, size=(16, n_rows), dtype=np.uint64)
    on_device, expected = cupy.asarray(keys), np.arange(n_rows, dtype=np.int32)

    def link() -> np.ndarray:
        cuda.link_bands([on_device], parents := np.arange(n_rows, dtype=np.int32), lambda: None)
        return parents

    timed = timing.by_events(link)
    for band in keys:
        cpu.link(band, expected)
    require(np.array_equal(_roots(timed.result), _roots(expected)), "link_rows")
    return Case("link_rows", f"{n_rows:,} rows, 16 bands", keys.nbytes + expected.nbytes, timed.milliseconds)


def _sorting(n_keys: int) -> Iterator[Case]:
    keys = np.random.default_rng(0).permutation(n_keys).astype(np.uint64)
    on_device, edges = cupy.asarray(keys), np.array([0, n_keys])
    sorts = {"merge_runs": lambda: cuda.sorted_segments(on_device.copy(), edges)}
    if not is_emulated():
        sorts["its rival, cupy.sort"] = lambda: cupy.sort(on_device)
    for name, sort in sorts.items():
        timed = timing.by_events(sort)
        require(np.array_equal(timed.result.get(), np.arange(n_keys)), name)
        yield Case(name, f"{n_keys:,} keys", 2 * keys.nbytes, timed.milliseconds)


def _nearest(kernels: str, sets: SetBatch, n_queries: int) -> Case:
    on_device, queries = cuda.searchable(sets, cpu), np.arange(n_queries)
    blocks = [SearchBlock(np.arange(len(sets)), queries, queries)]

    def search(backend: Any, rows: SetBatch) -> Lists:
        backend.nearest(rows, blocks, Goal(COSINE), lists := Lists.empty(n_queries, 10, rows.ids), lambda share: None)
        return lists

    timed = timing.by_events(lambda: search(cuda, on_device))
    require(all(map(np.array_equal, map(cupy.asnumpy, timed.result), search(cpu, sets))), kernels)
    n_bytes = sum(array.nbytes for array in (on_device.ids, on_device.values, *timed.result) if array is not None)
    return Case(kernels, f"{n_queries:,} against {len(sets):,} rows of 40 ids", n_bytes, timed.milliseconds)


def _neighbor_cases(n_rows: int) -> Iterator[Case]:
    """With a single query, nearly all of the time is the indexing."""
    rows = families(n_rows, *SHAPES[0])
    sets = SetBatch(rows.indptr, rows.ids).in_order_of_id()
    weighted = SetBatch(sets.indptr, sets.ids, np.random.default_rng(0).lognormal(size=len(sets.ids)))
    indexing = "count_postings, allot_postings, fill_postings"
    yield _nearest(indexing, sets, 1)
    yield _nearest(f"row_sizes, {indexing}", weighted, 1)
    yield _nearest("nearest", sets, n_rows // 10)
    yield _nearest("nearest_weighted", weighted, n_rows // 10)
    yield from _sorting(10 * n_rows)


def _search_cases(n_bytes: int) -> Iterator[Case]:
    yield from _neighbor_cases(max(40, n_bytes // 10_000))
    yield _link_rows(max(200, n_bytes // 1000))
    rows = Rows.plain(n_bytes // 2, 400, 0, 4096)
    members, n_rows, matrix = (rows.block != 0).astype(np.int64), rows.shape[0], rows.on_device
    sizes = np.diff(members.indptr).astype(np.int64)
    taken = Taken(DeviceSets(rows.indptr.astype(np.int64), matrix.indices, matrix.data), np.arange(n_rows))
    pairs = np.column_stack([taken.rows, np.roll(taken.rows, -1)])
    following = np.roll(np.arange(len(sizes)), -1)
    shared = np.ravel(members.multiply(members[following]).sum(axis=1))
    timed = timing.by_events(lambda: cuda.similarities([taken], pairs, 0.0, False, cpu))
    require(is_tiling(timed.result, shared / (sizes + sizes[following] - shared), rows.copies), "overlaps")
    work = f"{n_rows:,} rows of 400 ids"
    yield Case("take_rows, fill_tables, overlaps", f"{work}, each against one", rows.n_bytes(2), timed.milliseconds)
    timed = timing.by_events(lambda: cuda.distinct([[taken]], rows.copies * rows.block.nnz, cpu))
    found = timed.result.to_host()
    last = found.rows(n_rows - len(sizes), n_rows).in_order_of_id()
    is_right = is_tiling(np.diff(found.indptr), sizes, rows.copies) and np.array_equal(last.ids, members.indices)
    require(is_right, "distinct_members")
    yield Case("take_rows, distinct_members", work, rows.n_bytes(0) + found.ids.nbytes, timed.milliseconds)


def of_signatures(record: Record) -> None:
    _tabulate(record, _signature_cases(data.room(record, 1)))


def of_input(record: Record) -> None:
    _tabulate(record, _input_cases(data.room(record, 1)))


def of_search(record: Record) -> None:
    _tabulate(record, _search_cases(data.room(record, 1)))
