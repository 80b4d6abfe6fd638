"""The code blocks and links of the README and the manual."""

import importlib
import re
import shlex
import sys
import tomllib

import matplotlib
import pytest

from docs import pages
from sqmc_xp.backends import current, registry
from tests.conftest import SOFTWARE_GPU
from tests.processes import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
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
    languages = {language for blocks in BLOCKS.values() for language, _ in blocks}
    assert languages == {"python", "text", "sh"}


def test_the_readmes_example_runs(tmp_path, monkeypatch):
    """The site's build runs the manual's pages."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(current, "_default", None)
    if SOFTWARE_GPU:  # "auto" would take it, and it is too slow for the example's size
        monkeypatch.setattr(registry, "_instances", {})
        monkeypatch.setitem(registry._factories, "cupy", lambda: importlib.import_module("no_cupy"))
    exec(dict(BLOCKS["README.md"])["python"], {})
    sys.modules["matplotlib.pyplot"].close("all")
    assert (tmp_path / "volatility.png").exists()


def test_a_pages_output_is_replaced_and_a_new_warning_stops_the_build(tmp_path):
    code = "```python\nimport warnings\nprint(6 * 7)\n```\n"
    stale = f"{code}\n```text\n41\n```\n\nSo.\n"
    assert pages.with_output(stale, tmp_path) == stale.replace("41", "42")
    with pytest.raises(UserWarning, match="look"):
        pages.with_output(code.replace("print(6 * 7)", "warnings.warn('look')"), tmp_path)


@pytest.mark.torch
def test_the_example_of_a_network_runs(monkeypatch):
    monkeypatch.setattr(current, "_default", None)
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
