"""Random pipelines, with retries, kills, renamed inputs and runs that overlap, against a model of one clean run."""

import json
import os
import random
import sys
from pathlib import Path

import pytest

from gpuoph import _cli
from tests.helpers import jsonl, sentence, texts_in, write_files

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="a run is a forked process, so that it can be killed")
BENCHMARK = [sentence(3)]


def start(command, killed_at=None):
    """A run that dies, as by kill -9, just before its n-th change to a name in a folder."""
    if process := os.fork():
        return process
    status, left = 70, [killed_at]

    def watch(event, arguments):
        if event in ("os.rename", "os.remove", "os.mkdir") and left[0] is not None:
            left[0] -= 1
            if left[0] < 0:
                os._exit(137)

    try:
        sys.addaudithook(watch)
        sys.argv = ["gpuoph", *command.split(), "--threads", "1", "--backend", "numpy", "-q"]
        _cli.main()
        status = 0
    except SystemExit as exit_:
        status = 1 if "to start afresh" in str(exit_.code) else 70
        print(exit_.code, file=sys.__stderr__)
    finally:
        os._exit(status)


def status_of(process):
    return os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])


def rows_in(folder):
    """As any later step would find them. None if the folder is not finished."""
    if not Path(folder, "_SUCCESS").exists():
        return None
    return sorted(
        text
        for name in json.loads(Path(folder, "_SUCCESS").read_text())["files"]
        for text in texts_in(Path(folder, name))
    )


def run_somehow(command, output, expected, choose):
    """Until it has ended by itself. Says whether its output is the clean run's."""
    before = output and rows_in(output)
    if choose.random() < 0.4:
        status = status_of(start(command, killed_at=choose.randrange(25)))
        assert status in (0, 1, 137)
        assert not output or rows_in(output) in (before, expected, None)
    statuses = list(map(status_of, [start(command) for _ in range(choose.choice([1, 2]))]))
    assert set(statuses) <= {0, 1}
    if output:
        assert rows_in(output) == (expected if 0 in statuses else before)
        assert 0 in statuses or before == expected


@pytest.mark.parametrize("seed", range(6))
def test_each_run_ends_with_the_rows_of_a_clean_one_or_leaves_them(cli, seed):
    choose, seen = random.Random(seed), {sentence(0)}
    write_files(".", {"first.jsonl": jsonl(seen, "first"), "benchmark.jsonl": jsonl(BENCHMARK)})
    for command in (
        "index first.jsonl -o seen --text-rule 2",
        "decontaminate first.jsonl --against benchmark.jsonl -o x/",
    ):
        cli(*command.split(), "--threads", 1, "--backend", "numpy")  # which also loads the modules before any fork
    for month in ("jan", "feb"):
        parts = [[sentence(choose.randrange(25)) for _ in range(6)] for _ in range(3)]
        write_files(month, {f"{number}.jsonl": jsonl(part, f"{month}{number}-") for number, part in enumerate(parts)})
        clean = sorted({text for part in parts for text in part} - seen)
        train = [text for text in clean if text not in BENCHMARK]
        steps = [
            (f"dedup {month} --against seen -o clean/{month}/", f"clean/{month}", clean),
            (f"decontaminate clean/{month} --against benchmark.jsonl -o train/{month}/", f"train/{month}", train),
            (f"index train/{month} -o seen", None, None),
        ]
        for step in [*steps, *choose.choices(steps, k=4), *steps[1:]]:
            if choose.random() < 0.3:
                last = max(Path(month).iterdir())
                last.rename(last.with_stem(last.stem + "x"))
            run_somehow(*step, choose)
        seen |= set(train)
        assert f"now has {len(seen)}" in cli("index", "first.jsonl", "-o", "seen").err
        assert not list(Path("train").rglob("*.part"))
