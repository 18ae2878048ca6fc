"""An index loses no rows, to other writers or to itself."""

import json
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import gpuoph
from gpuoph import LSHIndex
from tests.helpers import GPUOPH, files_in, jsonl, random_rows, sentence, texts_in, write_files, write_jsonl

SIGNATURES = gpuoph.OnePermutationHasher(32).hash(random_rows([20] * 600))
DAY_1, DAY_2 = [sentence(n) for n in range(30)], [sentence(n) for n in (*range(25, 60), 40, 41)]


@pytest.mark.parametrize("mark", [[], ["--mark"]])
@pytest.mark.parametrize("output", ["out/", "out/kept.jsonl"])
@pytest.mark.parametrize("ids", [[], ["--no-ids"]])
def test_a_row_does_not_match_itself_on_a_rerun(cli, ids, output, mark):
    write_files(".", {"day1.jsonl": jsonl(DAY_1, "a"), "day2/a.jsonl": jsonl(DAY_2[:20], "b")})
    write_files(".", {"day2/b.jsonl": jsonl(DAY_2[20:], "c"), "out/.keep": b""})
    cli("index", "day1.jsonl", "-o", "seen", *ids)
    cli("dedup", "day2", "--against", "seen", "-o", output, *mark)
    before = files_in("out")
    assert sum(data.count(b"\n") for data in before.values()) == (37 if mark else 30)
    cli("index", "out", "-o", "seen", *ids)
    assert "already in the index" in cli("dedup", "day2", "--against", "seen", "-o", output, *mark).err
    assert files_in("out") == before


def test_an_output_name_that_is_used_for_each_day(cli):
    for day, texts in enumerate([DAY_1, DAY_2]):
        write_jsonl("day.jsonl", texts, f"{day}-")
        cli("dedup", "day.jsonl", "-o", "kept.jsonl", *["--against", "seen"] * day)
        cli("index", "kept.jsonl", "-o", "seen")
    assert texts_in("kept.jsonl") == DAY_2[5:-2]
    write_jsonl("day.jsonl", DAY_2[:-3])
    cli("dedup", "day.jsonl", "-o", "kept.jsonl", "--against", "seen", fails="matching themselves")


def test_an_output_is_not_compared_with_as_data_either(cli):
    write_files(".", {"clean/old.jsonl": jsonl(DAY_1), "new.jsonl": jsonl(DAY_2)})
    cli("dedup", "new.jsonl", "--against", "clean", "-o", "clean/new/")
    cli("dedup", "new.jsonl", "--against", "clean", "-o", "clean/new/", fails="both an input and an output")
    assert len(texts_in("clean/new/new.jsonl")) == 30


def test_threads_add_remove_and_query_at_once():
    index, start = LSHIndex(), threading.Barrier(3)

    def work(first):
        start.wait()
        for row in range(first, 600, 3):
            index.add(SIGNATURES[row], [row])
            assert index.query(SIGNATURES[row]).key.tolist() == [row]
            if row % 10 == 0:
                index.remove(row)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert index.query(SIGNATURES).key.tolist() == [row for row in range(600) if row % 10]


def test_commands_that_create_one_index_at_once(tmp_path):
    for name in "abc":
        write_jsonl(tmp_path / f"{name}.jsonl", [f"{name} {row}" for row in range(3000)], name)
    started = [subprocess.Popen([*GPUOPH, "index", f"{name}.jsonl", "-o", "seen"], cwd=tmp_path) for name in "abc"]
    assert [process.wait() for process in started] == [0, 0, 0]
    assert len(LSHIndex.load(tmp_path / "seen")) == 9000
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("exists", [True, False])
@pytest.mark.parametrize("store", ["disk", "memory"])
def test_the_second_of_two_programs_that_load_add_and_save_gets_an_error(tmp_path, store, exists):
    folder = tmp_path / "i" if store == "disk" else f"memory://{tmp_path.name}/i"
    if exists:
        LSHIndex().save(folder)
    winner, loser = (LSHIndex.load(folder) if exists else LSHIndex() for _ in range(2))
    winner.add(SIGNATURES[:5])
    loser.add(SIGNATURES[5:7])
    with ThreadPoolExecutor(1) as elsewhere:
        elsewhere.submit(winner.save, folder).result()
    with pytest.raises(FileExistsError, match="another writer"):
        loser.save(folder)
    winner.save(folder)
    assert LSHIndex.load(folder).query(SIGNATURES).query.tolist() == [0, 1, 2, 3, 4]
    LSHIndex().save(folder)  # which is plainly meant to replace it
    assert len(LSHIndex.load(folder)) == 0


def test_keys_stay_apart():
    index = LSHIndex()
    index.add(SIGNATURES[0], [2**63 - 2])
    with pytest.raises(ValueError, match="automatic keys"):
        index.add(SIGNATURES[1:3])
    index.add(SIGNATURES[1])
    assert index.query(SIGNATURES[:3]).key.tolist() == [2**63 - 2, 2**63 - 1]
    index.add(SIGNATURES[2], [-1])
    with pytest.raises(ValueError, match="key -1"):
        gpuoph.deduplicate(SIGNATURES[2], against=index, estimate=True)


def test_a_result_that_drops_nearly_everything_names_a_cause(cli):
    write_jsonl("a.jsonl", DAY_1)
    cli("index", "a.jsonl", "-o", "seen")
    assert "the input itself" in cli("dedup", "a.jsonl", "--against", "seen", "-o", "b.jsonl").err
    Path("c.jsonl").write_text("".join(json.dumps({"text": text, "tag": "the same"}) + "\n" for text in DAY_1))
    assert "alike in 'tag'" in cli("dedup", "c.jsonl", "--column", "tag", "-o", "d.jsonl").err
    assert "note" not in cli("dedup", "c.jsonl", "-o", "d.jsonl").err
