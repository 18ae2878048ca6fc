"""What can be counted of the kernels without a GPU: from the SASS, and from counters in the emulator.

Run it as `python -m tests.emulator benchmarks/gpu_counts.py`, and add `signatures` for the first table alone.
Nothing here is a measurement of a GPU's speed.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from common import SHAPES, print_table

import gpuoph
from gpuoph._backends.contract import Ranking
from gpuoph._backends.cuda import kernels, ranking, spans
from gpuoph._core.seeds import donors
from tests import emulator

TABLE_COLUMNS = 2**18  # small enough to tabulate under emulation, large enough that a warp's lookups never coincide
SETS = {
    "HEAD": spans.HEAD,
    "TILE": spans.TILE,
    "TAILS": 0,
    "CHECKED": 1,
    "TEAM": 32,
    "OFFSET": "u64",
    "ID": "u32",
    "ZEROS": "ABSENT",
    "VALUE": "u8",
    "INFINITE": 0,
}
COMPUTED = SETS | {"MODE": "COMPUTED", "SHARED_BINS": 1, "N_PERMUTATIONS": 1, "LAZY": 0, "AHEAD": 0}
FORMS = {
    "computed": ("one_permutation", COMPUTED),
    "computed, float32 matrix": (
        "one_permutation",
        COMPUTED | {"OFFSET": "u32", "ZEROS": "STORED", "VALUE": "u32", "INFINITE": 0x7F800000},
    ),
    "computed, 64-bit ids": ("one_permutation", COMPUTED | {"ID": "u64"}),
    "computed, in 2^24": ("one_permutation", COMPUTED | {"MODE": "SMALLER"}),
    "computed, global bins": ("one_permutation", COMPUTED | {"SHARED_BINS": 0}),
    "computed, a block a row": ("one_permutation", COMPUTED | {"TEAM": 256}),
    "array": ("one_permutation", COMPUTED | {"MODE": "ARRAY"}),
    "k permutations": ("k_permutation", SETS | {"PER_LANE": 8}),
}


class Card(NamedTuple):
    """From NVIDIA's data sheets. A multiprocessor has 65,536 registers, 64 warps, and issues 128 lanes a cycle."""

    name: str
    architecture: int
    multiprocessors: int
    gigahertz: float
    gigabytes_a_second: float
    shared_kilobytes: int


CARDS = Card("A100 SXM 80 GB", 80, 108, 1.41, 2039, 164), Card("H100 SXM", 90, 132, 1.98, 3350, 228)


def nvdisasm() -> str:
    installed = (path for folder in sys.path for path in Path(folder).glob("nvidia/*/bin/nvdisasm"))
    return str(next(installed, None) or shutil.which("nvdisasm") or sys.exit("this needs nvidia-cuda-nvdisasm"))


def compiled(form: str, architecture: int) -> tuple[int, str]:
    """Registers a thread, and the SASS."""
    from cupy.cuda import nvrtc

    name, defines = FORMS[form]
    program = nvrtc.createProgram(kernels.source(name), f"{name}.cu", [], [])
    nvrtc.compileProgram(program, [*kernels.options(**defines), f"-arch=sm_{architecture}", "--ptxas-options=-v"])
    (registers,) = re.findall(r"Used (\d+) registers", nvrtc.getProgramLog(program))
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(nvrtc.getCUBIN(program) + b"\0")
        file.flush()
        return int(registers), subprocess.run(
            [nvdisasm(), "-c", file.name], capture_output=True, text=True, check=True
        ).stdout


def instructions_per_id(form: str, sass: str, k: int) -> float:
    """In the innermost loop that takes the most ids a turn, for one lane's id."""
    marker, loops = "SHFL" if form == "k permutations" else r"ATOMS|RED\w*\.|ATOMG", []
    for label in re.finditer(r"^(\.L_x_\d+):", sass, re.M):
        body = re.match(rf".*?BRA[^\n]*{re.escape(label[1])}\)", sass[label.end() :], re.S)
        if body and len(re.findall(r"BRA(?!\.DIV)", body[0])) == 1:
            loops.append((len(re.findall(marker, body[0])), len(re.findall(r"/\*[0-9a-f]{4}\*/", body[0]))))
    ids, instructions = max(loops)
    return instructions / ids * (k / 8 if form == "k permutations" else 1)


def occupancy(card: Card, registers: int, shared_bytes_a_row: int, team: int) -> float:
    """A block is four warps with a row each, or one team. It also takes 1 kB of shared memory for itself."""
    warps, rows = (4, 4) if team == 32 else (team // 32, 1)
    by_registers = 65_536 // (-(-registers // 8) * 8 * 32 * warps)
    by_shared = card.shared_kilobytes * 1024 // (rows * shared_bytes_a_row + 1024)
    return min(64 // warps, by_registers, by_shared) * warps / 64


def counted(form: str, lengths: Any, k: int) -> dict[str, float]:
    import cupy
    import cupyx.scipy.sparse

    columns = TABLE_COLUMNS if form == "array" else 2**24
    ids = np.random.default_rng(0).integers(columns, size=lengths.sum(), dtype="u8" if "64" in form else "u4")
    sets = gpuoph.Sets(cupy.asarray(np.concatenate([[0], lengths.cumsum()])), cupy.asarray(ids))
    universe = columns if form == "array" or "2^24" in form else None
    settings = {"n_features": universe, "lookup": "array" if form == "array" else "computed"}
    hasher = gpuoph.KPermutationHasher(k) if form == "k permutations" else gpuoph.OnePermutationHasher(k, **settings)
    data, needed = sets, ids.nbytes
    if "matrix" in form:
        data = cupyx.scipy.sparse.csr_matrix((cupy.ones(len(ids), "f4"), sets.ids, sets.indptr), (len(sets), columns))
        needed += data.data.nbytes
    hasher.hash(data)  # the first use checks the device and builds the array
    device: Any = emulator.cuda
    device.clear()
    device.counting = True
    signatures = hasher.hash(data).to_host()
    device.counting, counts = False, device.counters
    sectors = counts["load_sectors"] + counts["store_sectors"]
    return {
        "PTX instructions an id": 32 * counts["warp_instructions"] / len(ids),
        "Sectors an id": sectors / len(ids),
        "Times the sectors needed": 32 * sectors / (needed + signatures.nbytes),
        "Shared atomics an id": counts["shared_atomics"] / len(ids),
        "Idle lanes, %": 100 - 100 * counts["lane_instructions"] / counts["warp_instructions"] / 32,
    }


def workloads() -> Iterator[tuple[str, str, dict[str, float]]]:
    long, short = SHAPES[0], SHAPES[3]
    rows = {
        "long": (long.ids_per_row + np.arange(-8, 8), long.k),  # so that rows start anywhere in a sector
        "short": (np.full(512, short.ids_per_row), short.k),
        "skewed": (np.array([10] * 200 + [100_000] + [10] * 200), short.k),
    }
    for form in FORMS:
        for name, (lengths, k) in rows.items():
            if name == "long" or "," not in form or "matrix" in form:
                yield form, name, counted(form, lengths, 16384 if "global" in form else 8192 if "block" in form else k)


def signature_counts() -> Iterator[list[object]]:
    """Yield the warp instructions and sectors of each operation on signatures of k = 256, for a pair or a row."""
    import cupy

    from gpuoph._backends import cuda

    random, hasher, order = np.random.default_rng(0), gpuoph.OnePermutationHasher(256, backend="cpu"), donors(0, 256)
    full, short = (
        cupy.asarray(hasher.hash(list(random.integers(4096, size=shape))).values) for shape in ((4096, 400), (256, 30))
    )
    bits = cuda.pack(full, 1)
    whole, packed = Ranking(256, 0, 0.0, 10, 0.0), Ranking(256, 1, 1.0, 10, 0.0)
    calls = {
        "best_matches, a pair": (32 * 4096, lambda: cuda.best_matches(full[:32], full, whole)),
        "best_matches at b = 1, a pair": (32 * 4096, lambda: cuda.best_matches(bits[:32], bits, packed)),
        "pairwise, a pair": (32 * 512, lambda: cuda.match_counts(full[:32], full[:512], True)),
        "pairwise of 4 queries, a pair": (4 * 512, lambda: cuda.match_counts(full[:4], full[:512], True)),
        "pairwise of 1 query, a pair": (512, lambda: cuda.match_counts(full[:1], full[:512], True)),
        "pairwise at b = 1, a pair": (32 * 512, lambda: cuda.packed_counts(bits[:32], bits[:512], 256, 1, True)),
        "densify, a row of 30 ids": (256, lambda: cuda.densify(short, order)),
        "densify, a row of 400 ids": (256, lambda: cuda.densify(full[:256], order)),
        "low_bits(4), a row": (256, lambda: cuda.pack(short, 4)),
    }
    device: Any = emulator.cuda
    for title, (n_units, call) in calls.items():
        cupy.cuda.Device().synchronize()
        device.clear()
        device.counting = True
        with mock.patch.object(ranking, "FEWEST_SLICE_ROWS", 4096):  # so that each query has one list
            call()
        cupy.cuda.Device().synchronize()
        device.counting, counts = False, device.counters
        yield [title, *(counts[name] / n_units for name in ("warp_instructions", "load_sectors"))]


def main() -> None:
    if emulator.cuda is None:
        sys.exit(__doc__)
    print("From the emulator's counters, at k = 256:")
    print_table(["Work", "Warp instructions", "Sectors loaded"], signature_counts())
    if "signatures" in sys.argv[1:]:
        return
    k, static, bounds = SHAPES[0].k, [], []
    counts = list(workloads())
    for form, _, long_rows in (row for row in counts if row[1] == "long"):
        static.append([form])
        bounds.append([form])
        for card in CARDS:
            registers, sass = compiled(form, card.architecture)
            instructions, shared = (
                instructions_per_id(form, sass, k),
                4 * (8192 if "block" in form else k) * FORMS[form][1].get("SHARED_BINS", 0),
            )
            static[-1] += [registers, f"{occupancy(card, registers, shared, FORMS[form][1]['TEAM']):.0%}", instructions]
            by_memory = card.gigabytes_a_second / (32 * long_rows["Sectors an id"])
            bounds[-1] += [by_memory, card.multiprocessors * card.gigahertz * 128 / instructions]
    print(f"From the SASS, at k = {k}, or 8,192 for a block a row:")
    columns = "registers", "occupancy", "instructions an id"
    print_table(["Kernel", *(f"sm_{card.architecture} {column}" for card in CARDS for column in columns)], static)
    print("From the emulator's counters:")
    print_table(["Kernel", "Rows", *counts[0][2]], ([form, name, *values.values()] for form, name, values in counts))
    print("A model, not a measurement: billions of ids a second on long rows, were each limit the only one.")
    print_table(
        ["Kernel", *(f"{card.name}, by {limit}" for card in CARDS for limit in ("memory", "instructions"))], bounds
    )


if __name__ == "__main__":
    main()
