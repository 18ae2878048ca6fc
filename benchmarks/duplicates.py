"""How exact and how fast is the search for similar pairs, beside the rivals? All are scored against brute force.

The rivals run on the first file only, which must be JSON Lines with a `text` field. Later files may also be .csv, with
the text in the second column, or one set of integers a line.
"""

import argparse
import functools
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import brute_force
import rival_pairs
from common import GPUOPH, best_seconds, print_table, processor, read_records, read_rows, require, run_process

import gpuoph

THRESHOLDS = 0.8, 0.5
RIVALS = {
    "gaoya": rival_pairs.with_gaoya,
    "rensa": rival_pairs.with_rensa,
    "FastSketchLSH": rival_pairs.with_fastsketch,
    "datasketch": rival_pairs.with_datasketch,
}


def scores(path: Path, with_rivals: bool) -> Iterator[list[object]]:
    rows = read_rows(path)
    sets = [brute_force.shingles(row) for row in rows] if isinstance(rows[0], str) else rows
    exact = brute_force.similar_pairs(sets, min(THRESHOLDS))
    del sets
    tools: dict[str, Any] = {"gpuoph": functools.partial(gpuoph.similar_pairs, backend="cpu", n_threads=1)}
    tools |= RIVALS if with_rivals else {}
    for threshold in THRESHOLDS:
        truth = {pair for pair, similarity in exact.items() if similarity >= threshold}
        found: dict[str, Any] = {}

        def run(name: str, threshold: float = threshold, found: dict[str, Any] = found) -> None:
            found[name] = tools[name](rows, threshold)

        seconds = best_seconds({name: functools.partial(run, name) for name in tools}, patience=2)
        left, right, similarity = (array.tolist() for array in found["gpuoph"])
        found["gpuoph"] = reported = dict(zip(zip(left, right, strict=True), similarity, strict=True))
        require(all(exact.get(pair, value) == value for pair, value in reported.items()), "a similarity is not exact")
        for name, pairs in found.items():
            hits = len(truth.intersection(pairs))
            quality = f"{hits / max(1, len(pairs)):.4f}", f"{hits / max(1, len(truth)):.4f}"
            yield [
                path.name,
                threshold,
                f"{len(truth):,}",
                name,
                *quality,
                seconds[name],
                seconds[name] / seconds["gpuoph"],
            ]


def whole_processes(path: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "input.jsonl")
        source.write_text("".join(json.dumps(record) + "\n" for record in read_records(path)))
        rounds = [
            (
                run_process(*GPUOPH, "dedup", source, "-o", Path(folder, f"ours{number}"), "-q").seconds,
                run_process(sys.executable, rival_pairs.__file__, source, Path(folder, f"theirs{number}")).seconds,
            )
            for number in range(5)
        ]
    ours, theirs = map(min, zip(*rounds, strict=True))
    return [ours, theirs, theirs / ours]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    files = parser.parse_args().files
    print(processor())
    header = "Data", "Threshold", "True pairs", "Tool", "Precision", "Recall", "Seconds", "Times as long"
    print_table(header, (row for path in files for row in scores(path, path is files[0])))
    print_table(
        ["gpuoph dedup, whole process, s", "A script with rensa, s", "Times as fast"], [whole_processes(files[0])]
    )


if __name__ == "__main__":
    main()
