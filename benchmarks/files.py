"""From files to files: the whole `gpuoph dedup` process beside rival_files.py, on a corpus made from the newsgroups."""

import argparse
import json
import os
import re
import shutil
import string
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
from common import GPUOPH, Usage, print_table, processor, read_rows, run_process
from release import LAST_RELEASE, ROOT, checked_out, timed_in

from gpuoph._io.output import whole_compressed_file

FORMATS = "jsonl", "csv", "jsonl.zst", "jsonl.gz", "parquet"
PAGES_IN_A_SHARD = 10_000
PHRASES_IN_A_PAGE = 30
ORNAMENTS = "café", "naïve", "Zürich", "—", "…", "😀", "🚀", "“so”"


def phrases_of(texts: list[str]) -> np.ndarray:
    """Sentences and lines, with typographic quotes and dashes."""
    text = (
        re.sub(r'"([^"\n]*)"', r"“\1”", "\n".join(texts)).replace("'", "’").replace(" -- ", " — ").replace(" - ", " – ")
    )
    return np.array([phrase for phrase in re.findall(r"[^.?!]{20,250}[.?!]", text) if phrase.count(" ") > 3], object)


def shards(texts: list[str], count: int) -> Iterator[list[dict[str, object]]]:
    """15% of the pages are copies of an earlier one, and half of those have their last phrase changed."""
    random, phrases = np.random.default_rng(0), phrases_of(texts)
    recipes: list[np.ndarray] = []
    for _ in range(count):
        records = []
        for _ in range(PAGES_IN_A_SHARD):
            recipe = random.integers(len(phrases), size=2 + int(random.gamma(2, PHRASES_IN_A_PAGE / 2 - 3)))
            if recipes and random.random() < 0.15:
                recipe = np.append(recipes[random.integers(len(recipes))], [-1])[:-1]
                recipe[-1] = recipe[-1] if random.random() < 0.5 else random.integers(len(phrases))
            number, parts = len(recipes), phrases[recipe].tolist()
            recipes.append(recipe)
            for place in range(1, len(parts), 8):
                parts[place] += f" {ORNAMENTS[recipe[place] % len(ORNAMENTS)]}"
            url = f"https://example.org/{number % 997}/{number}"
            records.append(
                {"id": f"page-{number}", "url": url, "score": round(random.random(), 3), "text": "".join(parts)}
            )
        yield records


def write_corpus(texts: list[str], folder: Path, count: int, formats: list[str]) -> None:
    for number, records in enumerate(shards(texts, count)):
        lines = "".join(json.dumps(record, ensure_ascii=number % 2 == 1) + "\n" for record in records).encode()
        for name in formats:
            (path := folder / name / f"{number:04}.{name}").parent.mkdir(parents=True, exist_ok=True)
            if name in ("csv", "parquet"):
                getattr(pl.DataFrame(records), f"write_{name}")(path)
            else:
                with whole_compressed_file(path, 6 if name.endswith("gz") else None) as file:
                    file.write(lines)


def as_one_file(folder: Path, name: str) -> Path:
    paths, target = sorted((folder / name).iterdir()), folder / f"all.{name}"
    if name == "parquet":
        pl.scan_parquet(paths).sink_parquet(target, row_group_size=PAGES_IN_A_SHARD)
        return target
    with target.open("wb") as file:
        for path in paths:
            data = path.read_bytes()
            file.write(data.partition(b"\n")[2] if name == "csv" and file.tell() else data)
    return target


def timed(command: list[object], output: Path, n_cores: int, repeats: int) -> tuple[Usage, float]:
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


def measure(folder: Path, name: str, repeats: int) -> list[object]:
    output = folder / "out"

    def ours(source: Path, n_cores: int) -> tuple[Usage, float]:
        return timed([*GPUOPH, "dedup", source, "-o", f"{output}/", "-q"], output, n_cores, repeats)

    (two, _), (one, our_size) = ours(folder / name, 2), ours(folder / name, 1)
    rival, their_size = timed(
        [sys.executable, Path(__file__).with_name("rival_files.py"), folder / name, output], output, 1, repeats
    )
    whole = as_one_file(folder, name)
    of_one_file = ours(whole, 1)[0].seconds / ours(whole, 2)[0].seconds
    whole.unlink()
    ratios = rival.seconds / one.seconds, one.seconds / two.seconds, of_one_file
    return [name, rival.seconds, one.seconds, *ratios, max(one.megabytes, two.megabytes), our_size / their_size]


def scripts(texts: list[str], reviews: list[str]) -> Iterator[list[object]]:
    """hash_text of an Arrow column on one thread. The Russian and the French are the English, letter for letter."""
    pages = [record["text"] for record in next(shards(texts, 1))][:4000]
    russian = str.maketrans(string.ascii_letters, "абцдефгхийклмнопярстувшжызАБЦДЕФГХИЙКЛМНОПЯРСТУВШЖЫЗ")
    plain = [re.sub("[^\0-\x7f]", "'", str(page)) for page in pages]
    columns = {
        "ASCII": plain,
        "With typographic marks": pages,
        "With accents, as French has": [
            page.replace("er", "ér").replace("a ", "à ").replace("es", "ès") for page in plain
        ],
        "Cyrillic": [page.translate(russian) for page in plain],
        "Chinese reviews": reviews * 5,
    }
    job = "gpuoph.OnePermutationHasher(backend='cpu', n_threads=1).hash_text(data, text_rule=2)"
    with checked_out(LAST_RELEASE) as release:
        for title, column in columns.items():
            data = pa.array(column)
            old, new = (timed_in(tree, data, job)[0] for tree in (release, ROOT))
            yield [title, data.nbytes / new / 1e6, old / new]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, help="newsgroups.jsonl.gz")
    parser.add_argument("--shards", type=int, default=16, help=f"of {PAGES_IN_A_SHARD:,} pages, or 25 MB, each")
    parser.add_argument("--format", action="append", choices=FORMATS)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="keep the corpus here, and use it if it is there")
    parser.add_argument("--scripts", type=Path, help="zh_reviews.jsonl.gz: time hash_text on several scripts instead")
    arguments = parser.parse_args()
    formats = arguments.format or list(FORMATS)
    print(processor())
    if arguments.scripts:
        header = "Text", "MB a second", "Times as fast as the last release"
        print_table(header, scripts(read_rows(arguments.texts), read_rows(arguments.scripts)))
        return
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
        print_table(header, (measure(folder, name, arguments.repeats) for name in formats))


if __name__ == "__main__":
    main()
