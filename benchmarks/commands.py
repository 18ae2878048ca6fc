"""How long does a whole process take: `gpuoph dedup` beside rival_files.py, `gpuoph hash` of svmlight, and starting?"""

import argparse
import os
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import GPUOPH, Usage, print_table, read_rows, require, run_process, run_tables, write_documents
from files import FORMATS, PAGES_IN_A_SHARD, as_one_file, svmlight_sample, write_corpus

import gpuoph

SMALL_FILE = Path(__file__).parents[1] / "examples" / "baskets.svm"
LARGE_HASH = """
import numpy, gpuoph
gpuoph.OnePermutationHasher().hash(gpuoph.Sets(numpy.arange(40_001) * 1000, numpy.arange(40_000_000, dtype="u4")))
"""
LARGE_TEXT = "import gpuoph; gpuoph.OnePermutationHasher().hash_text(['many words ' * 100] * 10_000)"
LARGE_DEDUP = "import gpuoph; gpuoph.deduplicate(['many words ' * 100] * 10_000)"


def on_cores(command: list[object], output: Path, n_cores: int, repeats: int) -> tuple[Usage, float]:
    """The best run on that many cores, and the megabytes that it wrote."""
    cores, runs = os.sched_getaffinity(0), []
    os.sched_setaffinity(0, sorted(cores)[:n_cores])
    try:
        for _ in range(repeats):
            shutil.rmtree(output, ignore_errors=True)
            runs.append(run_process(*command, POLARS_MAX_THREADS="1"))
    finally:
        os.sched_setaffinity(0, cores)
    return min(runs), sum(path.stat().st_size for path in output.glob("[!._]*")) / 1e6


def dedup_row(folder: Path, name: str, repeats: int) -> list[object]:
    output = folder / "out"

    def ours(source: Path, n_cores: int) -> tuple[Usage, float]:
        return on_cores([*GPUOPH, "dedup", source, "-o", f"{output}/", "-q"], output, n_cores, repeats)

    (two, _), (one, our_size) = ours(folder / name, 2), ours(folder / name, 1)
    rival, their_size = on_cores(
        [sys.executable, Path(__file__).with_name("rival_files.py"), folder / name, output], output, 1, repeats
    )
    whole = as_one_file(folder, name)
    of_one_file = ours(whole, 1)[0].seconds / ours(whole, 2)[0].seconds
    whole.unlink()
    ratios = rival.seconds / one.seconds, one.seconds / two.seconds, of_one_file
    return [name, rival.seconds, one.seconds, *ratios, max(one.megabytes, two.megabytes), our_size / their_size]


def dedup(arguments: argparse.Namespace) -> None:
    formats = arguments.formats
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        if missing := [name for name in formats if not (folder / name).exists()]:
            write_corpus(read_rows(arguments.texts), folder, arguments.shards, missing)
        header = ["Format", "The script on one core, s", "gpuoph on one core, s", "Times as fast as the script"]
        header += [
            "Two cores, times as fast as one",
            "The same for a single file",
            "Peak memory, MB",
            "Output size (the script's = 1)",
        ]
        print_table(header, (dedup_row(folder, name, arguments.repeats) for name in formats))


def svmlight_row(folder: Path, binary: bool, size: int) -> list[object]:
    """scikit-learn only loads the file."""
    from sklearn.datasets import load_svmlight_file

    small, large, output = folder / "small.svm", folder / "large.svm", folder / "sig.parquet"
    small.write_bytes(text := svmlight_sample(binary, size))
    run_process(*GPUOPH, "hash", small, "-o", output, "-q")
    expected = gpuoph.OnePermutationHasher().hash(load_svmlight_file(small, zero_based=True)[0])
    require(np.array_equal(gpuoph.load(output).values, expected.values), "the signatures differ")
    with large.open("wb") as file:
        file.writelines([text] * max(1, round(size / len(text))))
    load = "import sys, sklearn.datasets; sklearn.datasets.load_svmlight_file(sys.argv[1])"
    theirs = run_process(sys.executable, "-c", load, large)
    ours = min(run_process(*GPUOPH, "hash", large, "-o", folder / f"{number}.parquet", "-q") for number in range(3))
    for path in folder.glob("*.parquet"):
        path.unlink()
    whole = [ours.seconds, theirs.seconds, theirs.seconds / ours.seconds, ours.megabytes]
    return ["id:1" if binary else "id:0.123456", large.stat().st_size / 1e9, *whole]


def svmlight(arguments: argparse.Namespace) -> None:
    header = "Entries", "GB", "gpuoph hash, s", "scikit-learn, s", "Times as fast", "Peak MB"
    with tempfile.TemporaryDirectory() as folder:
        size = int(arguments.gigabytes * 1e9)
        print_table(header, (svmlight_row(Path(folder), binary, size) for binary in (True, False)))


def first_and_later(*command: object) -> list[float]:
    """The first run has an empty home, so that it finds no cache of any kind."""
    with tempfile.TemporaryDirectory() as home:
        first, *later = (run_process(*command, HOME=home, XDG_CACHE_HOME=home).seconds for _ in range(6))
    typical = statistics.median(later)
    return [first, typical, first / typical]


def start_up(arguments: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_documents(texts := Path(folder, "texts.jsonl"), 6000, 310)
        commands = {
            "gpuoph --help": (*GPUOPH, "--help"),
            "gpuoph hash of a small file": (*GPUOPH, "hash", SMALL_FILE, "-q", "-o", Path(folder, "sig.parquet")),
            "Hashing 40 million ids": (sys.executable, "-c", LARGE_HASH),
            "hash_text of 11 MB": (sys.executable, "-c", LARGE_TEXT),
            "deduplicate of it": (sys.executable, "-c", LARGE_DEDUP),
            "gpuoph dedup of 11 MB": (*GPUOPH, "dedup", texts, "-q", "-o", Path(folder, "kept")),
        }
        rows = ([title, *first_and_later(*command)] for title, command in commands.items())
        print_table(["A whole process", "The first run, s", "A later one, s", "Times as long"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, metavar="NEWSGROUPS", help="JSON Lines with a field `text`, for `dedup`")
    parser.add_argument("--shards", type=int, default=16, help=f"of {PAGES_IN_A_SHARD:,} pages, or 25 MB, each")
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS), help="of the pages")
    parser.add_argument("--repeats", type=int, default=1, help="of each run on the pages")
    parser.add_argument("--folder", type=Path, help="keep the pages here, and use them if they are there")
    parser.add_argument("--gigabytes", type=float, default=1.0, help="of each svmlight file")
    run_tables(parser, {"dedup": dedup, "svmlight": svmlight, "start-up": start_up})


if __name__ == "__main__":
    main()
