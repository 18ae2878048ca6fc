"""The generated files that commands.py reads: web pages made from the newsgroups, and svmlight rows."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import SHAPES

from gpuoph._io.output import whole_compressed_file

FORMATS = "jsonl", "csv", "jsonl.zst", "jsonl.gz", "parquet"
PAGES_IN_A_SHARD = 10_000
PHRASES_IN_A_PAGE = 30
ORNAMENTS = "café", "naïve", "Zürich", "—", "…", "😀", "🚀", "“so”"
SAMPLE_BYTES = 20_000_000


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
    import polars as pl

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
    import polars as pl

    paths, target = sorted((folder / name).iterdir()), folder / f"all.{name}"
    if name == "parquet":
        pl.scan_parquet(paths).sink_parquet(target, row_group_size=PAGES_IN_A_SHARD)
        return target
    with target.open("wb") as file:
        for path in paths:
            data = path.read_bytes()
            file.write(data.partition(b"\n")[2] if name == "csv" and file.tell() else data)
    return target


def svmlight_sample(binary: bool, size: int) -> bytes:
    """Rows of the document shape, with values of 1 or of six decimals."""
    rows = SHAPES[2].sets(min(size, SAMPLE_BYTES) // (10 if binary else 17)).ids.reshape(-1, SHAPES[2].ids_per_row)
    values = np.random.default_rng(0).uniform(0.001, 1, rows.shape).tolist()
    lines = (
        ("+1 " if number % 2 else "-1 ")
        + " ".join(
            f"{id_}:1" if binary else f"{id_}:{value:.6f}"
            for id_, value in zip(np.unique(row).tolist(), values[number], strict=False)
        )
        for number, row in enumerate(rows)
    )
    return "\n".join(lines).encode() + b"\n"
