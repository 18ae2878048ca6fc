"""Streaming documents past an index of items' prefixes."""

from gpuoph._backends.cpu.loop_arguments import FOUND, STAMP, IndexArrays, JoinRows, ProbeScratch
from gpuoph._backends.cpu.loops.measuring import count_held, hold
from gpuoph._backends.cpu.loops.prefix_index import bucket_of, tag_of, unpacked
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, inline, loop, u64
from gpuoph._backends.cpu.loops.ranking import hash_of

_BLOCK = 256


@inline
def _may_be_indexed(hash_: Word, filter_: Buffer) -> Word:
    """Three bits of one word, as gpuoph/_backends/cpu/joins.py sets them."""
    word = filter_[hash_ & u64(len(filter_) - 1)]
    bits = word >> (hash_ >> u64(50)) & word >> (hash_ >> u64(44) & u64(63)) & word >> (hash_ >> u64(38) & u64(63))
    return bits & u64(1)


@loop
def search(
    document: int,
    indptr: Buffer,
    ids: Buffer,
    items: JoinRows,
    facts: Buffer,
    filter_: Buffer,
    index: IndexArrays,
    hashes: Buffer,
    space: ProbeScratch,
) -> int:
    """Returns the document to go on from, early if it might run out of room for pairs."""
    while document < len(indptr) - 1 and space.counters[FOUND] + len(items.rows) <= len(space.pairs):
        own, mask = ids[indptr[document] : indptr[document + 1]], u64(0)
        space.counters[STAMP] = held = space.counters[STAMP] + 1
        for start in range(0, len(own), _BLOCK):
            n_hits = u64(0)
            for i in range(u64(start), u64(min(start + _BLOCK, len(own)))):  # no branch, so that its loads overlap
                hashes[n_hits] = hash_ = hash_of(own[i], u64(0))
                n_hits += _may_be_indexed(hash_, filter_)
            for hit in range(n_hits):
                bucket = bucket_of(hashes[hit], index.lists)
                for position in range(index.lists[bucket], index.lists[bucket + u64(1)]):
                    item, tag, _ = unpacked(index.entries[position])
                    if tag != tag_of(hashes[hit]) or space.seen[item] == held:
                        continue
                    space.seen[item], space.counters[STAMP] = held, space.counters[STAMP] + 1
                    mask = mask if mask else hold(own, space.slots, space.marks, held)
                    theirs = items.elements[items.offsets[items.rows[item]] : items.offsets[items.rows[item] + 1]]
                    containment = (
                        count_held(theirs, mask, space.slots, space.marks, held, space.counters[STAMP])
                        / facts[item].size
                    )
                    if containment >= items.threshold:
                        found = space.counters[FOUND]
                        space.pairs[found, 0], space.pairs[found, 1], space.pair_similarities[found] = (
                            item,
                            document,
                            containment,
                        )
                        space.counters[FOUND] = found + 1
        document += 1
    return document
