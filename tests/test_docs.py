"""Every example runs: the docstrings', and each page's `python` and `console` blocks in order, beside examples/."""

import ast
import doctest
import importlib
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import gpuoph
from gpuoph._cli.app import app
from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [path for path in (ROOT / "gpuoph").rglob("*.py") if ">>> " in path.read_text()]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture
def beside_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize("path", sorted(WITH_EXAMPLES), ids=lambda path: path.stem)
def test_docstrings(path):
    """From the source, because doctest passes over what says that it lives in `gpuoph`."""
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    kinds, runner = (ast.Module, ast.ClassDef, ast.FunctionDef), doctest.DocTestRunner()
    for node in (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kinds)):
        runner.run(doctest.DocTestParser().get_doctest(ast.get_docstring(node) or "", vars(module), path.stem, None, 0))
    assert (runner.failures, runner.tries) == (0, path.read_text().count(">>> "))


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


def test_every_public_name_and_flag_is_documented():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "command-line.md"))
    names = [
        name
        for module in (gpuoph, gpuoph.estimators, gpuoph.theory, gpuoph.sklearn, gpuoph.dask)
        for name in module.__all__
    ]
    flags = [max(option.opts, key=len) for command in app.commands.values() for option in command.params]
    assert [name for name in names if not re.search(rf"\b{name}\b", api)] == []
    assert [flag for flag in flags if flag.startswith("-") and not re.search(rf"{flag}\b", commands)] == []
