"""Every example runs: the docstrings', and each page's `python` and `console` blocks in order, beside examples/."""

import ast
import doctest
import importlib.util
import inspect
import os
import pkgutil
import pydoc
import re
import shutil
import socket
import subprocess
import sys
import types
from pathlib import Path

import click
import numpy as np
import pytest

from gpuoph._cli.app import app
from tests import interface
from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture
def beside_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def public_objects():
    """Those that take arguments, and classes."""
    for path in interface.names():
        value = getattr(pkgutil.resolve_name(path.rpartition(".")[0]), path.rpartition(".")[2], None)
        if inspect.isclass(value) or (inspect.isroutine(value) and "__" not in path):
            yield path


@pytest.mark.parametrize("path", list(public_objects()))
def test_every_public_name_has_a_whole_docstring_whose_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = pkgutil.resolve_name(path)
    text, is_error = inspect.getdoc(value), inspect.isclass(value) and issubclass(value, Exception)
    described = {
        name for names in re.findall(r"^([\w, *]+) : ", text, re.M) for name in names.replace("*", "").split(", ")
    }
    parameters = set() if is_error else set(inspect.signature(value).parameters) - {"self"}
    assert parameters <= described
    assert inspect.isclass(value) or inspect.signature(value).return_annotation is None or "Returns\n---" in text
    assert "$" not in text
    assert value.__name__ in inspect.getsource(value)
    assert text.partition("\n")[0] in pydoc.render_doc(value)
    runner = doctest.DocTestRunner()
    runner.run(doctest.DocTestParser().get_doctest(text, {}, path, None, 0))
    assert (runner.failures, runner.tries > 0) == (0, True)


@pytest.mark.usefixtures("beside_examples")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.cuda] * (page.stem == "gpus"), id=page.stem)
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_examples(page, capsys):
    """A comment after a print is what it prints."""
    code = "".join(blocks(page, "python"))
    if page.stem == "dask":  # its workers are spawned, which needs a real script
        Path("example.py").write_text(code)
        printed = python("example.py", cwd=".")
    else:
        exec(compile(code, page.name, "exec"), {})
        printed = capsys.readouterr().out
    assert printed.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


@pytest.mark.usefixtures("beside_examples")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "py")], ids=lambda page: page.stem)
def test_recipes_for_libraries_that_the_tests_do_not_install(page):
    """These are the `py` blocks, which go on from the page's `python` blocks."""
    recipes = "".join(blocks(page, "py"))
    ast.parse(recipes)
    if absent := [name for name in re.findall(r"^import (\w+)", recipes, re.M) if not importlib.util.find_spec(name)]:
        pytest.skip(f"not installed: {', '.join(absent)}")
    Path("example.py").write_text(code := "".join(blocks(page, "python")) + recipes)
    assert python("example.py", cwd=".").splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


def run_page(name):
    exec("".join(blocks(ROOT / "docs" / name, "python")), variables := {})
    return types.SimpleNamespace(**variables)


def test_the_recipes_for_matrices_give_what_dense_arithmetic_and_rdkit_give():
    from rdkit.ML.Cluster import Butina

    page = run_page("matrices.md")
    films, both = page.films.toarray(), page.bits @ page.bits.T
    lengths, sizes = np.linalg.norm(films, axis=1), both.diagonal()
    cosines = films @ films.T / (np.outer(lengths, lengths) + 10) * (1 - np.eye(len(films)))
    assert page.similar.toarray() == pytest.approx(cosines)
    distances = (1 - both / (sizes[:, None] + sizes - both))[np.tril_indices(len(both), -1)]
    clusters = Butina.ClusterData(distances.tolist(), len(both), 0.5, isDistData=True)
    assert dict(enumerate(page.centres)) == {row: cluster[0] for cluster in clusters for row in cluster}


@pytest.mark.usefixtures("beside_examples")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.stem)
def test_shell_examples(page):
    for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", "".join(blocks(page, "console")), re.M):
        if "liblinear" not in command or shutil.which("liblinear-train"):
            result = subprocess.run(command, shell=True, capture_output=True, text=True)
            assert (result.returncode, result.stdout) == (0, shown), result.stderr


@pytest.mark.usefixtures("beside_examples")
def test_the_example_of_a_scheduler_and_workers():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    *servers, command = blocks(ROOT / "docs" / "dask.md", "sh")[0].replace("8786", str(port)).splitlines()
    started = [subprocess.Popen(line.removesuffix("&").split()) for line in servers]
    try:
        subprocess.run(command.split(), check=True, timeout=200)
    finally:
        for process in reversed(started):
            process.terminate()
            process.wait()
    assert Path("kept.jsonl").read_text().count("\n") == 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_each_help_starts_with_the_usual_flags_and_ends_with_an_example_that_runs(cli):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    for name, command in app.commands.items():
        shown = command.get_help(click.Context(command, info_name=name))
        *_, title, example = map(str.strip, shown.splitlines())
        assert (title, example.split()[:2]) == ("Example:", ["gpuoph", name])
        if name != "doctor":
            assert re.findall(r"^(\w[\w ]*):$", shown, re.M)[0] == "Usual options"
            cli(*example.split()[1:])
        if name == "decontaminate":
            assert not re.search("index|--weighted", shown)
