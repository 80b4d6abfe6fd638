"""Every code block of the README and the manual."""

import importlib
import re
import shlex
import sys
import tomllib

import matplotlib
import pytest

from sqmc_xp.backends import registry
from tests.conftest import SOFTWARE_GPU
from tests.processes import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = {
    page.name: re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)
    for page in PAGES
}
COMMANDS = sorted(
    {
        command.split("#")[0].strip()
        for blocks in BLOCKS.values()
        for language, code in blocks
        if language == "sh"
        for command in re.split(r"\n| && ", code.strip())
    }
)


def blocks_that_import(module):
    every = (code for blocks in BLOCKS.values() for _, code in blocks)
    return [code for code in every if f"import {module}\n" in code]


def test_each_block_is_of_a_kind_that_is_checked():
    assert {language for blocks in BLOCKS.values() for language, _ in blocks} == {"python", "sh"}


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning:distributed")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.exact_seeds] * ("Client(" in str(blocks)))
        for name, blocks in BLOCKS.items()
        if "python" in dict(blocks)
    ],
)
def test_the_python_of_a_page_runs(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_default", None)
    monkeypatch.setattr(registry, "_factories", dict(registry._factories))
    if SOFTWARE_GPU:  # "auto" would take it, and it is too slow for the examples' sizes
        monkeypatch.setattr(registry, "_instances", {})
        registry._factories["cupy"] = lambda: importlib.import_module("no_cupy")
    namespace = {"__name__": "__main__"}
    optional = blocks_that_import("torch") + blocks_that_import("jax")  # with tests of their own
    for language, code in BLOCKS[name]:
        if language == "python" and code not in optional:
            exec(compile(code, name, "exec"), namespace)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.torch
def test_the_example_of_a_network_runs(monkeypatch):
    monkeypatch.setattr(registry, "_default", None)
    (code,) = blocks_that_import("torch")
    exec(code, namespace := {})
    assert namespace["run"].backend.name == "torch"


@pytest.mark.parametrize("command", COMMANDS)
def test_a_shell_command_names_things_that_exist(command):
    """Installs and benchmarks take minutes. CI runs the README's two commands in full."""
    words = shlex.split(command)
    if "install" in words:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert words[-1].removeprefix(".").strip("[]") in project["optional-dependencies"]
    elif words[1:3] == ["-m", "venv"] or words[0].endswith("pytest"):
        assert command in (ROOT / "README.md").read_text("utf-8")
    else:
        code = f"""
import argparse, runpy, sys
parse = argparse.ArgumentParser.parse_args
argparse.ArgumentParser.parse_args = lambda *a: sys.exit(print("parsed", parse(*a)))
sys.argv = {words[2:]}
runpy.run_module(sys.argv[0], run_name="__main__")
"""
        assert run_python(code).startswith("parsed")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
