"""Containment on a cluster: every worker holds the items, and the documents stream past them where they are read."""

import dataclasses
import threading
from typing import Any

from dask import delayed

from gpuoph._base import threads
from gpuoph._cluster import partitions
from gpuoph._cluster.partitions import Cut
from gpuoph._cluster.session import Session, without_readers
from gpuoph._io.checksums import Checksums
from gpuoph._jobs import containment
from gpuoph._jobs.containment import Result, Scan
from gpuoph._jobs.matching import Matching
from gpuoph._readers.reading import files_among
from gpuoph._search.containment import Items

_building = threading.Lock()


@dataclasses.dataclass
class _Benchmark:
    plan: Matching
    n_document_ids: int
    items: Items | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"items": None}

    def loaded(self) -> Items:
        """Once in each worker."""
        with _building:
            self.items = self.items or Items(containment.read_items(self.plan)[0], self.n_document_ids)
        return self.items


def _scan(cuts: list[Cut], benchmark: _Benchmark) -> tuple[list[Scan], list[str], list[Checksums]]:
    scans, notes, checksums = [], [], []
    with threads.Limit(1):
        for cut in cuts:
            reader, own = partitions.portable(cut.reader)
            found = containment.scans(dataclasses.replace(benchmark.plan, inputs=[reader]), benchmark.loaded())
            scans.append(containment.joined(one for _, one in found))
            reader.source.require_unchanged()
            notes += own
            checksums.append(reader.source.checksums)
    return scans, notes, checksums


def scan(session: Session, plan: Matching) -> Result:
    _, item_rows = containment.read_items(plan)
    against = [partitions.portable(reader).reader for reader in files_among(plan.against)]
    sent = _Benchmark(dataclasses.replace(without_readers(plan), against=against), containment.expected_ids(plan))
    shared, packs = delayed(sent, traverse=False), session.partitions_of(files_among(plan.inputs))
    results = session.compute(*(delayed(_scan)(delayed(cuts, traverse=False), shared) for cuts in packs))
    counts = [0] * len(plan.inputs)
    for cuts, (scans, notes, checksums) in zip(packs, results, strict=True):
        partitions.note_checksums(files_among(plan.inputs), cuts, checksums)
        for cut, one in zip(cuts, scans, strict=True):
            counts[cut.file_number] += one.n_rows
        for note in notes:
            plan.options.notify(note)
    whole = containment.joined(one for scans, *_ in results for one in scans)
    return Result(whole.found, item_rows, counts, whole.n_empty)
