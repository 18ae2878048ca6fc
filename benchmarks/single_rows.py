"""How fast is a program that hashes, queries and adds one row at a time, beside datasketch?"""

import argparse
import functools
import itertools
import re
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import best_seconds, print_table, read_rows, require, run_tables
from datasketch import MinHash, MinHashLSH

import gpuoph

K, THRESHOLD = 256, 0.8


def minhash(text: str, blank: MinHash) -> MinHash:
    words, signature = re.findall(r"\w+", text.lower()), blank.copy()
    signature.update_batch([" ".join(words[at : at + 5]).encode() for at in range(max(1, len(words) - 4))])
    return signature


def our_loop(texts: list[str]) -> int:
    hasher, index = gpuoph.OnePermutationHasher(K), gpuoph.LSHIndex(THRESHOLD)
    for number, text in enumerate(texts):
        if not index.query(signature := hasher.hash_text([text])):
            index.add(signature, number)
    return len(index)


def their_loop(texts: list[str]) -> int:
    blank, index = MinHash(K), MinHashLSH(THRESHOLD, K)
    for number, text in enumerate(texts):
        if not index.query(signature := minhash(text, blank)):
            index.insert(number, signature)
    return len(index.keys)


def microseconds(step: Callable[..., object], items: Iterable[tuple[Any, ...]], n_threads: int = 1) -> float:
    items, start = list(items), time.perf_counter()
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(lambda own: [step(*item) for item in items[own::n_threads]], range(n_threads)))
    return 1e6 * (time.perf_counter() - start) / len(items)


def steps(texts: list[str], n_rows: int) -> Iterator[list[object]]:
    """In indexes that hold that many random rows already. Half of the queries have a match."""
    hasher, blank, random = gpuoph.OnePermutationHasher(K), MinHash(K), np.random.default_rng(0)
    ours, theirs = [hasher.hash_text([text]) for text in texts], [minhash(text, blank) for text in texts]
    index, lsh, filler = gpuoph.LSHIndex(THRESHOLD), MinHashLSH(THRESHOLD, K), blank.copy()
    for first in range(0, n_rows, 10_000):
        values = random.integers(2**24, size=(10_000, K), dtype=np.uint32)
        index.add(gpuoph.Signatures(values, ours[0].scheme))
        for number, filler.hashvalues in enumerate(values.astype(blank.hashvalues.dtype), first):
            lsh.insert(number, filler)
    keys = range(n_rows, n_rows + len(texts) // 2)

    def mixed(query: Any, add: Any, key: int, signature: Any) -> None:
        query(signature), add(key, signature)

    times = []
    for signatures, query, add, remove, similarity, sign in (
        (
            ours,
            index.query,
            lambda key, one: index.add(one, key),
            index.remove,
            gpuoph.estimators.r_mat,
            lambda text: hasher.hash_text([text]),
        ),
        (theirs, lsh.query, lsh.insert, lsh.remove, MinHash.jaccard, lambda text: minhash(text, blank)),
    ):
        turns = [
            {
                "Add": microseconds(add, zip(keys, signatures, strict=False)),
                "Query": microseconds(query, zip(signatures)),
                "Remove": microseconds(remove, zip(keys)),
                "Query and add, from four threads": microseconds(
                    functools.partial(mixed, query, add), zip(keys, signatures, strict=False), 4
                ),
                "Remove, from four threads": microseconds(remove, zip(keys), 4),
                "Similarity of two": microseconds(similarity, itertools.pairwise(signatures)),
                "Hash a text": microseconds(sign, zip(texts)),
            }
            for _ in range(3)
        ]
        times.append({name: min(turn[name] for turn in turns) for name in turns[0]})
    for name, own in times[0].items():
        yield [name, f"{n_rows:,}", own, times[1][name], own / times[1][name]]


def megabytes(loop: Callable[[list[str]], int], texts: list[str]) -> float:
    tracemalloc.start()
    loop(texts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def whole_loop(arguments: argparse.Namespace) -> None:
    texts = read_rows(arguments.texts)
    require(abs(our_loop(texts[:3000]) - their_loop(texts[:3000])) < 100, "both keep about as many")
    loops = {"gpuoph": our_loop, "datasketch": their_loop}
    seconds = best_seconds({name: functools.partial(loop, texts) for name, loop in loops.items()}, 2)
    rows = ([name, seconds[name], megabytes(loop, texts[:3000])] for name, loop in loops.items())
    print_table(["Hash, query, add if new", f"{len(texts):,} posts, s", "Peak for 3,000, MB"], rows)


def each_step(arguments: argparse.Namespace) -> None:
    texts = read_rows(arguments.texts)[:4000]
    header = "Step", "Rows in the index", "gpuoph, microseconds", "datasketch, microseconds", "Ratio"
    print_table(header, (row for count in arguments.rows for row in steps(texts, count)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, metavar="NEWSGROUPS", help="JSON Lines with a field `text`")
    parser.add_argument("--rows", type=int, nargs="+", default=[0, 1_000_000], help="in the index before the steps")
    run_tables(parser, {"loop": whole_loop, "steps": each_step})


if __name__ == "__main__":
    main()
