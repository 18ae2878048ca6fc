"""Seeded work for every function of the library, with what it must give. It needs none of the test tools."""

import csv
import functools
import io
import itertools
import json
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse

import gpuoph
from gpuoph._backends import checks, cpu, reference
from gpuoph._backends.contract import LINE_PADDING, CsvFields, Goal, JsonFields, Lists, Ranking
from gpuoph._base.arrays import offsets_from
from gpuoph._base.strings import from_tokens, is_utf8
from gpuoph._core import costs, measures
from gpuoph._core.codes import VALUE_BITS, Codes
from gpuoph._core.seeds import donors
from gpuoph._core.sets import SetBatch
from gpuoph._core.text_rules import Shingling
from gpuoph._hashing.scheme import EMPTY


class Case(NamedTuple):
    name: str
    run: Callable  # of a back end, to a list of arrays or of plain values
    oracle: Callable | None = None  # by default, `run` on the reference


def seeded(*seed):
    return np.random.default_rng(seed)


def matrix(random, lengths, width, dtype="f8"):
    """Not canonical, and with stored zeros of every kind."""
    indptr = offsets_from(np.array(lengths))
    special = (
        [0, -0.0, np.nan, np.inf, -1, 1e-45, 5e-324, 1] if np.dtype(dtype).kind == "f" else [0, 1, 128, 2**32, 2**63]
    )
    values = np.array(special, "f8" if np.dtype(dtype).kind == "f" else "u8").astype(dtype)
    return SetBatch(indptr, random.integers(0, width, indptr[-1]), random.choice(values, indptr[-1]), width)


def hashing():
    lengths = [0, 1, 15, 16, 17, 0, 0, 255, 256, 257, 3, 20_001, 700, 9000, 0]
    schemes = [{"k": k} for k in (1, 2, 7, 64, 100, 2048)] + [{"k": 60, "n_permutations": 3}]
    schemes += [{"k": 50, "bins": "variable"}, {"k": 37, "n_features": 1000}, {"k": 32, "n_features": 2**20}]
    schemes += [{"k": 24, "n_features": 2**25}, {"k": 20, "n_features": 5000, "lookup": "array"}]
    schemes += [{"k": 21, "permutation": seeded(0).permutation(1001)}, {"k": 16, "n_features": 16}]
    schemes += [{"k": 2, "n_features": 2, "lookup": "array"}]
    kinds = [("u4", None), ("u8", None), ("u4", "f8"), ("u8", "f4"), ("u4", "u1"), ("u4", "i2"), ("u8", "i8")]
    for (number, settings), (ids, values) in itertools.product(enumerate(schemes), [*kinds, ("u4", "i4")]):
        plan = gpuoph.OnePermutationHasher(backend="numpy", **settings)._hashing.plan
        width = 2**62 if ids == "u8" and plan.universe == 2**32 else plan.universe
        sets = matrix(seeded(1, number), lengths, width, values or "u1")
        sets = SetBatch(sets.indptr, sets.ids.astype(ids), sets.values if values else None)
        yield Case(f"hash {number}, {ids}, {values}", functools.partial(_hashed, sets, plan))
        if not number and values:
            for staged in ("u4", "u8"):
                yield Case(f"stage {ids}, {values}, {staged}", functools.partial(_staged, sets, staged))


def _hashed(sets, plan, backend):
    out, largest = np.full((len(sets), plan.k), 7, np.uint32), int(sets.ids.max())
    plan.tables.clear()
    exceeds = backend.hash_sets(sets, plan, largest - 1, out.copy())
    return [backend.hash_sets(sets, plan, largest | (2**32 - 1) * (largest >= 2**32), out), exceeds, out]


def _staged(sets, dtype, backend):
    staged = np.zeros(len(sets.ids) + 3, dtype)
    return [backend.stage(sets, staged[3:]), staged]


def bins(random, n_rows, k, shares):
    values = random.integers(0, 3, (n_rows, k)).astype(np.uint32) * np.uint32(0x5555_5553)
    return np.where(random.random((n_rows, k)) < np.resize(shares, n_rows)[:, None], values, np.uint32(EMPTY))


def signatures():
    for k in (1, 5, 32, 64, 100, 250, 1000):
        values = bins(seeded(2, k), 150, k, [1, 0.99, 0.9, 0.6, 0.3, 0.05, 0.012, 0.005, 0.002, 0])
        yield Case(f"whole signatures of {k}", functools.partial(_on_whole, values))
        alike = bins(seeded(8, k), 200, k, [0.5]) | np.uint32(1 << 31)  # whose best few are close to the rest
        yield Case(f"like signatures of {k}", functools.partial(_on_whole, alike))
        for bits in (1, 3, 16):
            yield Case(f"{bits} bits of {k}", functools.partial(_on_packed, values[:80], bits))


def _rankings(k, bits, n_rows):
    odds, is_alive = 1 / (2**bits - 1) if bits else 0.0, np.arange(n_rows) % 7 > 0
    return (
        Ranking(k, bits, odds, 3, 0.0, 0),
        Ranking(k, bits, odds, 5, 0.3, -1, is_alive),
        Ranking(k, bits, odds, 2, 0.0),
    )


def _on_whole(values, backend):
    k, results = values.shape[1], [*backend.bin_totals(values)]
    results += [
        backend.densify(values, donors(1, k)),
        backend.band_keys(values, donors(1, k), -(-k // 9), min(k, 4), 9),
    ]
    for a, b, cross in [(values[:9], values, True), (values[:1], values, False), (values, values[1:2], False)]:
        results += backend.match_counts(a, b, cross)
    results += backend.match_counts(values[1:], values[:-1], False)
    for ranking, n_queries in zip(_rankings(k, 0, len(values)), (9, 19, 2), strict=True):
        results += backend.best_matches(values[:n_queries], values, ranking)
    return results


def _on_packed(values, bits, backend):
    k, words = values.shape[1], reference.pack(values, bits)
    results = [backend.pack(values, bits), backend.unpack(words, k, bits)]
    results += [*backend.packed_counts(words[:5], words, k, bits, True)]
    results += backend.expand(values, bits, None, offsets_from((values != EMPTY).sum(1)).astype(np.int32))
    results += backend.expand(values, bits, 5, np.arange(len(values) + 1) * k)
    for ranking in _rankings(k, bits, len(values)):
        results += backend.best_matches(words[:9], words, ranking)
    return results


def learning():
    shapes = [(1, 1, 1, 0), (17, 8, 1, 50), (32, 8, 2, 50), (40, 3, 67, 50), (17, 9, 7, 50), (1, 16, 1, 50)]
    for k, bits, n_classes, n_rows in [*shapes, (16, 8, 1, 25_000)]:
        run = functools.partial(_learned, bins(seeded(10, k), n_rows, k, [1, 1, 0.9, 0.3, 0]), bits, n_classes)
        yield Case(f"sums of {n_rows} rows, {bits} bits of {k}, {n_classes} classes", run)


def _learned(values, bits, n_classes, backend):
    random, codes = seeded(11), Codes.empty(*values.shape, bits)
    backend.fill_codes(values[:7], 0, codes)
    backend.fill_codes(values[7:], len(values[:7]), codes)
    rows = np.flatnonzero(np.arange(len(values)) % 7).astype(np.int32)
    weights = random.integers(-(2**codes.weight_bits), 2**codes.weight_bits, (codes.k << bits, n_classes), np.int32)
    slopes = random.integers(-(2**VALUE_BITS), 2**VALUE_BITS, (len(rows), n_classes), np.int32)
    return [codes.codes, codes.filled, backend.row_sums(codes, rows, weights), backend.histogram(codes, rows, slopes)]


PIECES = [*"azAZ09_ \n\t\x1c.-#&*+/<>@[^`{~", "--", "a-b", "word", "LongerThanEight", "é", "e\u0301", "ß", "İ", "ﬁ"]
PIECES += ["\u0323\u0307", "\u0307\u0323", "i\u0307", "文", "\u1100\u1161\u11a8", "\uac00\u11a8", "\ufdfa", "\u00ad"]
PIECES += ["\u3000", "€", "😀", "𝐀", "\U000e0001", "Ω", "\u0b47\u0b3e", "\u1112\u1175\u11c2", "\ud7a3\u11a8", "\u07ff"]


def some_texts(random, count):
    lengths = [*random.integers(0, 60, count), 900]
    each_ascii = " ".join(f"a{code:c}1" for code in range(1, 128) if code != 13)
    return [
        "",
        " ",
        "...",
        each_ascii,
        "x" * 64,
        "x " * 300,
        *("".join(random.choice(PIECES, length)) for length in lengths),
    ]


def texts():
    strings = from_tokens(some_texts(seeded(3), 120))
    for size, unit, rule in [(1, "word", 1), (3, "word", 2), (2, "char", 2), (5, "code", 1), (1, "code", 2)]:
        yield Case(
            f"shingles: {size}, {unit}, {rule}", functools.partial(_shingled, strings, Shingling(size, unit, rule))
        )
    yield Case("tokens", lambda backend: [backend.token_ids(strings), backend.symbol_digests(strings)])
    packed = from_tokens(np.packbits(seeded(n).random(8 * n) < n % 5 / 4 + 0.02).tobytes() for n in range(0, 200, 7))
    yield Case("set bits", lambda backend: _sorted_rows(backend.set_bits(packed)))


def _sorted_rows(sets):
    return [np.sort(sets.ids[start:end]) for start, end in itertools.pairwise(sets.indptr)]


def _shingled(strings, shingling, backend):
    cpu.text._rule.cache_clear()  # so that each character is met for the first time
    sets = backend.shingle(strings, shingling)
    folded = backend.normalise(strings, shingling, lambda count: np.empty(count, np.uint8))
    return [sets.indptr, sets.ids, folded.offsets, folded.data]


def _parsed_lines(data, svmlight, backend):
    parsed = backend.parse_lines(np.frombuffer(data + bytes(LINE_PADDING), np.uint8), svmlight, 1)
    return [parsed.sets.indptr, parsed.sets.ids, *([list(parsed.labels), parsed.qids] if svmlight else [])]


SVMLIGHT = b"+1 qid:7 3:1 12345678:-0.5 123456789:0.00 1234567890123456:9 12345678901234567:1\n# note\n\n"
SVMLIGHT += b" 1.5e3,-2\t4:.5  5:1E+10 6:0e-1 7:+2. 8:0.000000000001 # 9:9\r\n2:1\n"
SETS = b"1 22,333\t123456789012\r\n\n18446744073709551609 9\n"
TURNS = [{"role": "system", "content": "rules"}, {"role": "user", "content": "hi", "id": [1, {"a": None}]}]
WANTED = JsonFields((("text",), ("m", "turns")), ("id",), (("n",),), True, ("role", "id"), ("role",), ("system",))


def json_lines(random):
    """With what each column must hold."""
    records = [
        {"x": [True, False, -1.5e-30, "\\", {}, []], "text": text + '"\\/\b\f\r', "id": number - 3, "n": number / 4}
        | {"m": {"turns": TURNS}}
        for number, text in enumerate(some_texts(random, 20))
    ]
    lines = [json.dumps(record, ensure_ascii=number % 2) for number, record in enumerate(records)]
    columns = [[f"{one['text']}\nhi" for one in records], *([str(one[key]) for one in records] for key in ("id", "n"))]
    return ("\n \r\n".join(lines) + "\n").encode(), [[value.encode() for value in column] for column in columns]


def csv_rows(random):
    rows = [[text + '",\n'[: number % 4] + "x", "", str(number)] for number, text in enumerate(some_texts(random, 20))]
    csv.writer(file := io.StringIO()).writerows(rows)
    return file.getvalue().encode(), [[row[column].encode() for row in rows] for column in (0, 2)]


def _columns(parsed):
    return [list(column) for column in parsed.columns]


def parsers():
    yield Case("svmlight", functools.partial(_parsed_lines, SVMLIGHT * 3, True))
    yield Case("sets", functools.partial(_parsed_lines, SETS * 30, False))
    lines, values = json_lines(seeded(4))
    yield Case("JSON", lambda _: _columns(cpu.parse_json_lines(lines, WANTED)), lambda: values)
    plain = JsonFields((("text",),), None, (), False, (), (), ())
    alone = [[text.removesuffix(b"\nhi") for text in values[0]]]
    yield Case("plain JSON", lambda _: _columns(cpu.parse_json_lines(lines, plain)), lambda: alone)
    tails = [
        "01",
        "1.",
        "-",
        "1e",
        "tru",
        '"\\x"',
        '"\\u12g4"',
        "[1,]",
        '1,"text":"b"',
        "[1}",
        "1} x",
        '"\n"',
        "[" * 65,
    ]
    unusual = [f'{{"text":"a","x":{tail}}}\n' for tail in tails] + ['{"x":1}\n', '["text"]\n', '{"text":1.0}\n']
    unusual += [f'{{"text":"{text}"}}\n' for text in ("\\ud800", "\\udc00\\udc00", "\\ud800\\u0041", "\\q", "\\")]
    unusual += ['{"text":["a"]}\n', '{"text":{"a":"b"}}\n', '{"text":"a","x":' + "[" * 64 + "]" * 64 + "}\n"]
    refused = [None] * len(unusual)
    closed, records = plain._replace(known=("text", "x")), [b'{"text":"a","x":1}', b'{"text":"a","y":1}']
    yield Case(
        "known keys", lambda _: [not cpu.parse_json_lines(one, closed) for one in records], lambda: [False, True]
    )
    yield Case(
        "unusual JSON", lambda _: [cpu.parse_json_lines(one.encode(), plain) for one in unusual], lambda: refused
    )
    table, cells = csv_rows(seeded(5))
    yield Case("CSV", lambda _: _columns(cpu.parse_csv(table, CsvFields(44, True, 3, (0,), (2,)))), lambda: cells)
    yield Case("line ends", lambda backend: [backend.line_ends(block) for block in (table, b"\n" * 99, b"a", b"")])
    edges = [0x7F, 0x80, 0x8F, 0x90, 0x9F, 0xA0, 0xBF, 0xC0]
    leads = [0x80, 0xC1, 0xC2, 0xDF, 0xE0, 0xED, 0xEF, 0xF0, 0xF4, 0xF5]
    ends = [b"", b"\x80", b"\xbf\xbf", b"\xc0", b"\x80\xc0"]
    blocks = [b"a" * 63 + bytes(two) + end for *two, end in itertools.product(leads, edges, ends)]
    blocks += [b"a\x80", "\u0800\U00010000\U0010ffff".encode()]
    yield Case("UTF-8", lambda _: list(map(cpu.is_utf8, blocks)), lambda: list(map(is_utf8, blocks)))


def families(random, n_rows, length, width):
    """Rows that resemble each other to every degree, with some frequent ids."""
    rows = (random.random((n_rows // 6, length)) ** 3 * width).astype(int).repeat(6, 0)
    is_changed = random.random(rows.shape) < random.random((len(rows), 1)) ** 2 / 2
    rows = np.where(is_changed, random.integers(0, width, rows.shape), rows)
    return [row[: random.integers(length * 2 // 3, length + 1)].tolist() for row in random.permutation(rows)]


def _searched(rows, backend):
    name = backend.NAME
    weights = scipy.sparse.csr_array(
        (1.0 + np.concatenate(rows) % 3, np.concatenate(rows), offsets_from(np.array(list(map(len, rows)))))
    )
    results = [*gpuoph.find_contained(rows[:40], rows, 0.7, backend=name)]
    results += [*gpuoph.nearest_neighbors(rows, 4, backend=name)]
    for measure in ("jaccard", "cosine", "containment", ("tversky", 0.3, 2)):
        for data, weighted in ((rows, False), (weights, True)):
            results += gpuoph.nearest_neighbors(data, 3, data[:30], measure=measure, weighted=weighted, backend=name)
            results += gpuoph.similar_pairs(data, 0.6, measure=measure, weighted=weighted, backend=name)
    with mock.patch.multiple(cpu.joins, FEWEST_PLANE_JOIN_ROWS=2, prefers_planes=lambda *_: True):
        for components in (False, True):
            results += [gpuoph.deduplicate(rows, 0.6, against=rows[:9], components=components, backend=name).keep]
    for settings in ({}, {"exhaustive": True}, {"estimate": True}, {"weighted": True}):
        data = weights if "weighted" in settings else rows
        results += gpuoph.similar_pairs(data, 0.5, backend=name, **settings)
        for components in (False, True):
            results += [gpuoph.deduplicate(data, 0.6, components=components, backend=name, **settings).keep]
    hasher, index = gpuoph.OnePermutationHasher(64, backend=name), gpuoph.LSHIndex(0.5, backend=name)
    index.add(hashed := hasher.hash(rows), keys=range(len(rows)))
    for row in range(20):
        index.add(hashed[row : row + 1], keys=[1000 + row])
        index.remove([row * 2])
        results += index.query(hashed[row + 5 : row + 6])
    return [*results, gpuoph.WeightedHasher(100, backend=name).hash(weights[:20]).values]


def _with_rare_ids(backend):
    """So many rows that a query meets few of them, and so few keys at once that a join takes several parts."""
    rows = families(seeded(7), 900, 12, 100_000)
    with (
        mock.patch.object(cpu.prefix_joins, "ENTRIES_AT_ONCE", 900),
        mock.patch.object(cpu.prefix_joins, "BLOCK_ROWS", 50),
    ):
        pairs = gpuoph.similar_pairs(rows, 0.4, exhaustive=True, backend=backend.NAME)
        keep = gpuoph.deduplicate(rows, 0.4, exhaustive=True, backend=backend.NAME).keep
    return [*pairs, keep, *gpuoph.nearest_neighbors(rows, 3, backend=backend.NAME)]


def _in_several_tiles(backend):
    """With copies, and with rows whose counts need every number of levels."""
    rows = families(seeded(8), 4500, 6, 3000)
    rows += [rows[0]] * 60 + [list(range(length)) for length in (40, 41, 200, 201, 3000, 3001, 5000, 5001)]
    queries = rows[-140::2]
    return [
        array
        for settings in ({}, {"weighted": True}, {"weighted": True, "measure": "cosine"})
        for array in gpuoph.nearest_neighbors(rows, 3, queries, backend=backend.NAME, **settings)
    ]


def _crowded(shortest, longest, width, backend):
    """So few ids that far more rows pass than a list holds, and many of them tie."""
    random = seeded(9, longest, width)
    rows = [random.permutation(width)[:size].tolist() for size in random.integers(shortest, longest + 1, 700)]
    return [
        array
        for measure in ("jaccard", "cosine", "containment", ("tversky", 1e-4, 0), ("tversky", 5, 0.5))
        for n, threshold in ((1, None), (12, None), (5, 0.5), (5, 1))
        for array in gpuoph.nearest_neighbors(
            rows, n, rows[:25], measure=measure, threshold=threshold, backend=backend.NAME
        )
    ]


def _extreme(backend):
    """Rows that share more rare ids than 16 bits count, and weights whose product is too small to hold."""
    huge = [range(70_000), range(2000, 71_000), range(10)]
    faint = [{0: 1.0, 1: 1e-200}, {1: 1e-200, 2: 1.0}, {2: 1.0}]
    return [
        *gpuoph.nearest_neighbors(huge, 2, backend=backend.NAME),
        *gpuoph.nearest_neighbors(faint, 2, measure="cosine", weighted=True, backend=backend.NAME),
    ]


def _in_each_way(has_planes, is_symmetric, backend):
    """Self-searches in several waves, long lists, lone queries and a kept index, whatever the costs would choose."""
    random, name = seeded(10), backend.NAME
    rows = families(random, 600, 40, 2500)
    sets = SetBatch(offsets_from(np.array(list(map(len, rows)))), np.concatenate(rows), None).in_order_of_id()
    weights = scipy.sparse.csr_array((random.integers(1, 9, len(sets.ids)) / 7, sets.ids, sets.indptr))
    wide = scipy.sparse.random_array((40, 5000), density=0.4, format="csr", rng=random)
    forced = (
        {"WEIGHT_POSTING_NS": 1e6, "COUNTED_POSTING_NS": 1e6}
        if has_planes
        else {"WEIGHT_PAIR_NS": 1e9, "TILE_PAIR_NS": 1e9}
    )
    forced |= {
        "REVERSE_INSERT_NS": 0 if is_symmetric else 1e18,
        "MOST_SYMMETRIC_SHARE": 2,
        "MOST_SYMMETRIC_SIMILARITY": 2,
    }
    results = []
    with mock.patch.multiple(costs, **forced):
        for weighted, (n, measure, shrink) in itertools.product((False, True), [(3, "jaccard", 0), (30, "cosine", 2)]):
            asked = {"measure": measure, "shrink": shrink, "weighted": weighted, "backend": name}
            for data, queries in (weights, None), (weights, weights[:2]), (wide, None):
                results += gpuoph.nearest_neighbors(data, n, queries, **asked)
            kept = SetBatch(sets.indptr, sets.ids, weights.data if weighted else None)
            index = backend.neighbor_index(kept, 5, Goal(measures.named(measure)), n)
            index.improve(kept[0:9], lists := Lists.empty(9, n))
            results += [*lists, index.sets().unsigned_ids]
        signed = weights - (weights > 0) * 0.6
        results += gpuoph.nearest_neighbors(signed, 4, measure="dot", weighted=True, backend=name)
    return results


def tied_rows(spread, n_rows=1100, signed=False):
    """Rows share eight ids and one of three others, and each has an id of its own. Some are copies.

    Two rows have none of the three. They are ranked after the first kind, and their neighbours tie across the others.
    """
    random = seeded(n_rows)
    common = np.tile([0.3, 1.1, -0.7 if signed else 0.7, 2.3, 0.9, 1.7, 0.1, 1.3], (n_rows, 1))
    kinds, own = (random.integers(3, size=(n_rows, 1)) == [0, 1, 2]) * [3, 0.4, 0.4], np.full(n_rows, 0.6)
    kinds[-2:], own[-2:] = 0, [0.55, 0.56]
    shared = np.hstack([common, kinds]) * (1 + spread * random.random((n_rows, 11)))
    rows = scipy.sparse.hstack([scipy.sparse.csr_array(shared), scipy.sparse.diags_array(own)], "csr")
    return rows[np.where(random.random(n_rows) < 0.03, random.integers(9, size=n_rows), np.arange(n_rows))]


def _with_ties(backend):
    asked = {"weighted": True, "backend": backend.NAME}
    with mock.patch.multiple(costs, WEIGHT_POSTING_NS=1e6, REVERSE_INSERT_NS=0, MOST_SYMMETRIC_SIMILARITY=2):
        return [
            *gpuoph.nearest_neighbors(tied_rows(0, 900), 2, measure="jaccard", **asked),
            *gpuoph.nearest_neighbors(tied_rows(1e-6, 900, signed=True), 3, measure="cosine", **asked),
        ]


def _in_compact_rows(k, backend):
    """Rows of every fullness, and their copies, ranked by a scan and then through planes."""
    values = bins(seeded(k), 150, k, [0.0, 0.02, 0.2, 0.5, 0.7, 0.9, 0.98, 1.0])
    values[values != gpuoph.EMPTY] %= 3
    rows, index = gpuoph.Signatures(values, gpuoph.Scheme(k=k)), gpuoph.LSHIndex(0.5, backend=backend.NAME)
    for _ in range(2):
        index.add(rows)
    index.remove(range(0, 300, 7))
    with mock.patch.multiple(cpu.compact, TILE=1, MOST_FILLED_FOR_PLANES=k):
        found = [index.top_k(rows[:count], 3, exhaustive=True) for count in (20, 20, 1)]
    found += [index.top_k(rows[row], 2) for row in range(20)]
    return [index.get(index.keys()).values, *itertools.chain(*found)]


def searches():
    for k in (7, 33, 64, 100, 256):
        yield Case(f"compact rows of {k}", functools.partial(_in_compact_rows, k))
    yield Case("several tiles", _in_several_tiles)
    for way in itertools.product((False, True), repeat=2):
        yield Case(f"planes and symmetry {way}", functools.partial(_in_each_way, *way))
    yield Case("weighted rows that tie", _with_ties)
    yield Case("extreme rows", _extreme)
    yield Case("rare ids", _with_rare_ids)
    for shape in ((1, 5, 6), (3, 4, 9), (15, 15, 30), (1, 60, 90)):
        yield Case(f"crowded lists {shape}", functools.partial(_crowded, *shape))
    for length, width in [(6, 300), (60, 3000)]:
        yield Case(f"search, {length} ids", functools.partial(_searched, families(seeded(6), 150, length, width)))


@functools.cache
def every_case():
    named = [*checks.every_check(), *checks.host_checks()]
    doctors = [Case(name, functools.partial(_checked, check)) for name, check in named]
    return [*parsers(), *texts(), *doctors, *signatures(), *learning(), *hashing(), *searches()]


def _checked(check, backend):
    return check(backend, np.asarray)


@functools.cache
def expected(case):
    return case.oracle() if case.oracle else case.run(reference)


def _are_equal(ours, theirs):
    return ours == theirs if isinstance(theirs, list) else np.array_equal(ours, theirs)


def disagreements():
    """The names of the cases that the loaded library gets wrong."""
    with warnings.catch_warnings(action="ignore"):
        for case in every_case():
            if not all(itertools.starmap(_are_equal, zip(case.run(cpu), expected(case), strict=True))):
                yield case.name


def main():
    if wrong := list(disagreements()):
        sys.exit(f"wrong: {'; '.join(wrong)}")
    print(f"All {len(every_case())} cases agree.")
