"""How do each command's time, peak memory and temporary files grow with the rows? It needs Linux."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from common import GPUOPH, print_table, processor

COMMANDS = {
    "hash": "hash in -o sig.parquet -b 1",
    "features": "features in -o /dev/null -k 16",
    "pairs": "pairs in -o pairs.csv",
    "dedup": "dedup in -o out/",
    "dedup --workers 2": "dedup in -o out2/ --workers 2",
    "decontaminate": "decontaminate in --against items.jsonl -o clean/",
    "neighbors": "neighbors in -o near.csv",
    "index": "index in -o index --no-ids",
    "search": "search small in -o found.csv",
}


def write_corpus(folder, n_rows, n_words):
    """Every tenth row is a copy of an earlier one."""
    random, words = np.random.default_rng(0), np.array([f"w{number:x}" for number in range(200_000)], object)
    (folder / "in").mkdir()
    step = max(1, 8_000_000 // n_words)
    for start in range(0, n_rows, step):
        rows = random.integers(len(words), size=(min(step, n_rows - start), n_words))
        rows[9::10] = rows[: len(rows[9::10])]
        lines = [json.dumps({"text": " ".join(row)}) + "\n" for row in words[rows].tolist()]
        (folder / "in" / f"{start:09}.jsonl").write_text("".join(lines))
    (folder / "items.jsonl").write_text("".join(lines[:100]))
    subprocess.run([*GPUOPH, "index", "items.jsonl", "-o", "small", "-q"], cwd=folder, check=True)


def temporary_bytes(process, folder):
    """Also of the files that have no name."""
    sizes = {}
    for link in Path(f"/proc/{process.pid}/fd").iterdir():
        if os.readlink(link).startswith(str(folder)):
            sizes[link.stat().st_ino] = link.stat().st_size
    return sizes


def measure(command, folder):
    """Seconds, the peak of the largest process, and that of the temporary files."""
    (scratch := folder / "tmp").mkdir(exist_ok=True)
    started, memory, disk = time.perf_counter(), 0, 0
    process = psutil.Popen([*GPUOPH, *command.split(), "-q"], cwd=folder, env=os.environ | {"TMPDIR": str(scratch)})
    while process.poll() is None:
        try:
            sizes = {path.stat().st_ino: path.stat().st_size for path in scratch.rglob("*")}
            for one in (process, *process.children(recursive=True)):
                memory = max(memory, int(Path(f"/proc/{one.pid}/status").read_text().split("VmHWM:")[1].split()[0]))
                sizes |= temporary_bytes(one, scratch)
            disk = max(disk, sum(sizes.values()))
        except (OSError, IndexError, psutil.Error):  # it has just ended, or closed that file
            pass
        time.sleep(0.05)
    assert not process.returncode, command
    return time.perf_counter() - started, memory * 1024 / 1e6, disk / 1e6


def rows_for(n_rows, n_words, titles):
    with tempfile.TemporaryDirectory() as name:
        write_corpus(folder := Path(name), n_rows, n_words)
        size = sum(path.stat().st_size for path in (folder / "in").iterdir()) / 1e6
        for title in titles:
            seconds, memory, disk = measure(COMMANDS[title], folder)
            yield [f"{n_rows:,}", size, f"`{title}`", seconds, memory, round(1e6 * disk / n_rows)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**6, 10**7])
    parser.add_argument("--words", type=int, default=8)
    parser.add_argument("--commands", nargs="+", default=list(COMMANDS), choices=COMMANDS)
    arguments = parser.parse_args()
    print(processor())
    header = "Rows", "Input, MB", "Command", "Seconds", "Peak memory, MB", "Temporary files, bytes a row"
    print_table(
        header, (row for count in arguments.rows for row in rows_for(count, arguments.words, arguments.commands))
    )


if __name__ == "__main__":
    main()
