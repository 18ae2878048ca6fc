"""What the benchmarks share: the four shapes, timing, and tables."""

import argparse
import csv
import gzip
import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import gpuoph

GPUOPH = (sys.executable, "-m", "gpuoph")
COLUMNS = 2**24


class Shape(NamedTuple):
    name: str
    ids_per_row: int
    k: int

    def sets(self, n_ids: int) -> gpuoph.Sets:
        n_rows = max(1, n_ids // self.ids_per_row)
        ids = np.random.default_rng(0).integers(COLUMNS, size=(n_rows, self.ids_per_row), dtype=np.int32)
        return gpuoph.Sets(np.arange(n_rows + 1) * self.ids_per_row, np.sort(ids).ravel())


SHAPES = Shape("long", 4000, 512), Shape("medium", 500, 512), Shape("document", 400, 128), Shape("short", 30, 128)


def processor() -> str:
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    fields = dict(re.findall(r"^(.*?)\s*: (.*)$", info, re.M))
    vectors = next(
        (name for flag, name in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if flag in info), platform.machine()
    )
    family = f" family {fields['cpu family']} model {fields['model']}" if "cpu family" in fields else ""
    return f"{fields.get('model name', platform.processor())}{family} ({vectors}), {os.cpu_count()} cores"


def best_seconds(jobs: Mapping[Any, Callable[[], object]], repeats: int = 5, patience: float = 4.0) -> dict[Any, float]:
    """The jobs take turns, so that a busy spell slows them all. One that has used its patience runs no more.

    A turn is several runs in a row: a virtual machine may hand idle memory back to its host, and the first run after a
    pause then pays ten times over for every page.
    """
    times: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            turn_ends = time.perf_counter() + 3
            for _ in range(3):
                if sum(times[name][1:]) >= patience or time.perf_counter() > turn_ends:
                    break
                start = time.perf_counter()
                job()
                times[name].append(time.perf_counter() - start)
    return {name: min(seconds) for name, seconds in times.items()}


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of a single run, and its result."""
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


class Usage(NamedTuple):
    seconds: float
    megabytes: float


_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)
sys.exit(status != 0)
"""


def run_process(*command: object, **environment: str) -> Usage:
    """Through a small launcher, because a child inherits its parent's peak memory."""
    arguments = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    result = subprocess.run(arguments, check=True, stdout=subprocess.PIPE, env=os.environ | environment)
    return Usage(*map(float, result.stdout.split()))


def print_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """In Markdown, with floats to three figures."""
    names = list(map(str, header))
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|", flush=True)
    for row in rows:
        cells = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def run_tables(parser: argparse.ArgumentParser, tables: Mapping[str, Callable[[argparse.Namespace], None]]) -> None:
    """Add `--only` to a script's flags, and give the arguments to each chosen function, which prints its table."""
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables), help="the tables to make")
    arguments = parser.parse_args()
    print(processor())
    for name in arguments.only:
        tables[name](arguments)


def require(condition: object, failure: str) -> None:
    if not condition:
        sys.exit(f"wrong result, so nothing is timed: {failure}")


def read_records(path: Path) -> list[dict[str, Any]]:
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8") as file:
        return [json.loads(line) for line in file]


def read_rows(path: Path) -> list[Any]:
    """Texts from JSON Lines or from the second column of a .csv, or else a set of integers from each line."""
    if ".jsonl" in path.suffixes:
        return [record["text"] for record in read_records(path)]
    with path.open(encoding="cp1252", newline="") as file:
        return (
            [row[1] for row in csv.reader(file)][1:]
            if path.suffix == ".csv"
            else [list(map(int, line.split())) for line in file]
        )


def write_documents(path: Path, count: int, words: int, seed: int = 0) -> None:
    """Every tenth is the one before it with its last word changed."""
    random, vocabulary = np.random.default_rng(seed), np.array([f"w{number:x}" for number in range(50_000)], object)
    with path.open("w") as file:
        for first in range(0, count, 1000):
            rows = vocabulary[random.integers(len(vocabulary), size=(min(1000, count - first), words))]
            rows[9::10, :-1] = rows[8:-1:10, :-1]
            file.writelines(
                json.dumps({"id": first + number, "text": " ".join(row)}) + "\n" for number, row in enumerate(rows)
            )


def pyplot() -> Any:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    pyplot.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 9, "savefig.dpi": 110})
    return pyplot
