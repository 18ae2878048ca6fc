"""What does adding 1% to a saved index cost, beside building it again?"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

from common import GPUOPH, print_table, processor, require, run_process, write_documents

import gpuoph


def in_python(source: Path, folder: Path) -> float:
    start = time.perf_counter()
    index = gpuoph.LSHIndex.load(folder, verify=False) if folder.exists() else gpuoph.LSHIndex()
    index.add(gpuoph.OnePermutationHasher().hash_text(source))
    index.save(folder)
    return time.perf_counter() - start


def as_a_command(source: Path, folder: Path) -> float:
    return run_process(*GPUOPH, "index", source, "-o", folder, "--no-ids", "-q").seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=1_000_000)
    count, rows = parser.parse_args().documents, []
    print(processor())
    with tempfile.TemporaryDirectory() as name:
        old, new, folder = (Path(name, part) for part in ("old.jsonl", "new.jsonl", "index"))
        write_documents(old, count, 100)
        write_documents(new, count // 100, 100, seed=1)
        for title, add in (("In Python", in_python), ("gpuoph index, whole process", as_a_command)):
            building, adding = add(old, folder), min(add(new, folder) for _ in range(3))
            require(len(gpuoph.LSHIndex.load(folder)) == count + 3 * (count // 100), "every row is there")
            rows.append([title, f"{count:,}", building, adding, adding / building])
            shutil.rmtree(folder)
    print_table(["From texts of 100 words", "Rows", "Building, s", "Adding 1%, s", "Share"], rows)


if __name__ == "__main__":
    main()
