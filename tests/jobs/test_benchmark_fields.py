"""Left to guess, decontamination finds every quotation, and keeps the documents that only share a stock phrase."""

import gzip
import json

import pytest

import gpuoph
from tests.helpers import read_csv, sentence, write_jsonl
from tests.jobs.test_what_is_compared import chat, records_in, write

INSTRUCTION, STOCK = " ".join(map(sentence, range(9000, 9006))), "none of the above is true here in any way at all"
LAYOUTS = {
    "question": lambda a, b: {"instruction": INSTRUCTION, "question": a, "choices": [b, STOCK, "no"], "answer": 1},
    "prompt": lambda a, b: {"task_id": "t/1", "prompt": a, "canonical_solution": b, "test": INSTRUCTION},
    "answers.text": lambda a, b: {"question": b, "answers": {"text": [a], "answer_start": [3]}},
    "sentence2": lambda a, b: {"sentence1": b, "sentence2": a, "label": 0},
    "translation.de": lambda a, b: {"translation": {"de": a, "en": b}},
    "messages.content.text": lambda a, b: {"messages": chat("1.jpg", a)["messages"] + chat("2.jpg", b)["messages"]},
}


def benchmark(layout, count=200):
    return [layout(sentence(number), sentence(number + 1000)) for number in range(count)]


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize("field", LAYOUTS)
def test_each_field_is_found_and_stock_phrases_are_not(cli, field, suffix):
    write(f"bench.{suffix}", benchmark(LAYOUTS[field]))
    quoting = [f"{sentence(5000 + n)} {sentence(n)} {sentence(6000 + n)}" for n in range(200)]
    clean = [f"{sentence(7000)} {phrase}" for phrase in (INSTRUCTION, STOCK, "no")]
    write_jsonl("pages.jsonl", [*quoting, *clean, sentence(1003)])
    said = cli("decontaminate", "pages.jsonl", "--against", f"bench.{suffix}", "-o", "clean.jsonl", "--report", "r.csv")
    assert [row["text"] for row in records_in("clean.jsonl")] == clean
    found = [(int(row["document"]), int(row["item"]), row["field"]) for row in read_csv("r.csv")]
    assert found[:-1] == [(n, n, field) for n in range(200)]
    assert found[-1][:2] == (203, 3)
    assert ("400 are common to many items" in said.err) == (field == "question")


@pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")
def test_short_fields_count_together_and_named_columns_stay_joined():
    items = [{"question": "what is the capital of France", "answer": "it is Paris of course"}]
    pages = ["so what is the capital of France", "Q: what is the capital of France? It is Paris, of course."]
    assert gpuoph.find_contained(items, pages)[1].tolist() == [1]
    items = benchmark(LAYOUTS["sentence2"], 3)
    assert gpuoph.find_contained(items, [sentence(1)])[0].tolist() == [1]
    assert gpuoph.find_contained(items, [sentence(1)], column=["sentence1", "sentence2"])[0].tolist() == []


def test_all_the_text_of_a_document_is_searched(cli):
    system = {"role": "system", "content": f"{INSTRUCTION} {sentence(1)}"}
    chats = [{"messages": [system, {"role": "user", "content": sentence(n)}]} for n in range(100, 130)]
    pages = [{"text": sentence(n), "source": sentence(n % 2)} for n in range(100, 130)]
    late = [{"text": sentence(n)} for n in range(100, 400)] + [{"text": "hello", "notes": sentence(1)}]
    write("bench.jsonl", [{"question": sentence(1)}])
    for rows, n_kept in ((chats, 0), (pages, 15), (late, 300)):
        write("data.jsonl", rows)
        cli("decontaminate", "data.jsonl", "--against", "bench.jsonl", "-o", "clean.jsonl")
        assert len(records_in("clean.jsonl")) == n_kept


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")
def test_unrelated_posts_stay(public_data):
    with gzip.open(public_data / "newsgroups.jsonl.gz") as file:
        posts = [json.loads(line)["text"] for line in file]
    stock = "I do not know", "all of the above", "thanks in advance for any help you can give me", "it depends"
    items = [{"question": sentence(n), "choices": [*stock, f"on the other hand {n}"]} for n in range(200)]
    planted = [f"{post} {sentence(n)}" for n, post in enumerate(posts[:200])]
    item, document, _ = gpuoph.find_contained(items, planted + posts[200:])
    assert set(zip(item.tolist(), document.tolist(), strict=True)) >= {(n, n) for n in range(200)}
    assert len(set(document[document >= 200])) < len(posts) / 1000
