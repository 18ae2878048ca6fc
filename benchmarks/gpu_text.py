"""What texts and search cost on the device, counted in the emulator, and the host's share of de-duplication.

Run it as `python -m tests.emulator benchmarks/gpu_text.py DATA`. Nothing here is a measurement of a GPU's speed.
"""

import argparse
import collections
import functools
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import files
import numpy as np
import polars as pl
from common import best_seconds, print_table, processor, read_rows, require
from gpu_counts import CARDS

import gpuoph
from gpuoph._cli.app import app
from tests import emulator
from tests.helpers import on_gpu, random_matrix


def counted(title: str, texts: list[str], unit: str) -> list[object]:
    device: Any = emulator.cuda
    hasher, n_bytes = gpuoph.OnePermutationHasher(backend="cuda"), len("".join(texts).encode())
    hasher.hash_text(texts[:1], unit=unit)
    device.clear()
    device.counting = True
    signatures = hasher.hash_text(texts, unit=unit)
    device.counting, counts = False, device.counters
    require(np.array_equal(signatures, gpuoph.OnePermutationHasher(backend="cpu").hash_text(texts, unit=unit)), title)
    moved, instructions = 32 * (counts["load_sectors"] + counts["store_sectors"]), 32 * counts["warp_instructions"]
    idle = 100 - 100 * counts["lane_instructions"] / instructions
    bounds = [
        min(card.gigabytes_a_second / moved, card.multiprocessors * card.gigahertz * 128 / instructions) * n_bytes
        for card in CARDS
    ]
    return [title, unit, moved / (n_bytes + signatures.nbytes), instructions / n_bytes, idle, *bounds]


def device_matrix() -> list[object]:
    device: Any = emulator.cuda
    host = random_matrix([400] * 2000, 2**30, "float32", zeros=False)
    ids = host.indices.reshape(2000, 400)
    ids[9::10, 5:] = ids[8::10, 5:]
    matrix = on_gpu(host)
    gpuoph.deduplicate(matrix)
    device.clear()
    require(gpuoph.deduplicate(matrix).keep.sum() == 1800, "every tenth row is a duplicate")
    return [ids.nbytes, device.copied["to host"], device.copied["to device"], len(device.launches)]


def host_share(title: str, size: int, run: Callable[[str], bytes]) -> list[object]:
    """The device's answers are recorded once and played back, so that the host does all that it would."""
    device: Any = emulator.cuda
    gpuoph.deduplicate(["a few words"] * 2, backend="cuda")
    device.tape, expected = collections.deque(), run("cpu")
    require(run("cuda") == expected, "the back ends agree")
    device.stubbed = True
    require(run("cuda") == expected, "the tape gives the same answer")
    seconds = best_seconds({backend: functools.partial(run, backend) for backend in ("cpu", "cuda")})
    device.stubbed, device.tape = False, None
    return [title, size / 1e6, 1e3 * seconds["cpu"], 1e3 * seconds["cuda"], seconds["cpu"] / seconds["cuda"]]


def from_files(texts: list[str]) -> Iterator[list[object]]:
    """`gpuoph dedup` of the pages of files.py, without the start of the process."""
    records = next(files.shards(texts, 1))[:4000]
    with tempfile.TemporaryDirectory() as folder:
        for name, write in (("jsonl", pl.DataFrame.write_ndjson), ("parquet", pl.DataFrame.write_parquet)):
            write(pl.DataFrame(records), source := Path(folder, f"in.{name}"))

            def run(backend: str, source: Path = source) -> bytes:
                (output := source.with_stem("out")).unlink(missing_ok=True)
                flags = ["-o", str(output), "--backend", backend, "--threads", "1", "-q"]
                app.main(["dedup", str(source), *flags], standalone_mode=False)
                return output.stat().st_size.to_bytes(8)

            yield host_share(name, source.stat().st_size, run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of newsgroups.jsonl.gz and zh_reviews.jsonl.gz")
    parser.add_argument("--every", type=int, default=20, help="count on one text in this many")
    arguments = parser.parse_args()
    if emulator.cuda is None:
        sys.exit(__doc__)
    news, reviews = (read_rows(arguments.data / f"{name}.jsonl.gz") for name in ("newsgroups", "zh_reviews"))
    some = news[:: arguments.every]
    cases = [("Newsgroups", some, unit) for unit in ("word", "code", "char")]
    cases += [
        ("The same as one document", [" ".join(some)], "word"),
        ("Chinese reviews", reviews[:: arguments.every], "word"),
    ]
    print("The last two columns are a model, not a measurement: GB of text a second, were there no other limit.")
    header = "Texts", "Unit", "Times the sectors needed", "PTX instructions a byte", "Idle lanes, %"
    print_table([*header, *(card.name for card in CARDS)], (counted(*case) for case in cases))
    print_table(["Bytes of ids in a device matrix", "Downloaded", "Uploaded", "Launches"], [device_matrix()])
    print(f"On one thread of {processor()}, with launches and transfers stubbed out:")
    print_table(["Format", "MB", "cpu, ms", "cuda, ms", "The most that a GPU could gain, times"], from_files(news))


if __name__ == "__main__":
    main()
