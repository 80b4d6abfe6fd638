"""Run the Python of the manual's pages, and put its output and pictures in them.

As a Sphinx extension it does that for the site, at every build. Run as a script, it rewrites the
pages that it is given, for those who read them in the repository.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import re
import shutil
import tempfile
import textwrap
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
"""Code, and what it printed when the page was last rewritten."""
PICTURE = re.compile(r"(?<=\]\()[\w./-]+\.png")
NEEDS_AN_EXTRA = re.compile(r"^import (torch|jax)$", re.M)  # the tests run those blocks


def with_output(page: str, folder: Path) -> str:
    """Run the page in a new process, which saves its pictures in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_run, page, folder).result()


def _run(page: str, folder: Path) -> str:
    os.chdir(folder)
    os.environ["MPLBACKEND"] = "agg"
    namespace = {"__name__": "__main__"}

    def run_block(block: re.Match[str]) -> str:
        code, before = block.groups("")
        if NEEDS_AN_EXTRA.search(code):
            return block[0]

        def show(message: Warning, category: type, *_: Any) -> None:
            if f"{category.__name__}:" not in before:
                raise message  # the page does not expect it
            print(textwrap.fill(f"{category.__name__}: {message}", 90))

        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.showwarning = show
            exec(compile(code, "<page>", "exec"), namespace)
        output = printed.getvalue()
        return f"```python\n{code}```\n" + (output and f"\n```text\n{output}```\n")

    return BLOCK.sub(run_block, page)


def _read_for_the_site(app: Any, name: str, source: list[str]) -> None:
    if BLOCK.search(source[0]):
        folder, home = Path(app.doctreedir, "pictures", name), Path(app.srcdir, name).parent

        def fresh(link: re.Match[str]) -> str:
            drawn = folder / Path(link[0]).name
            return os.path.relpath(drawn, home) if drawn.exists() else link[0]

        source[0] = PICTURE.sub(fresh, with_output(source[0], folder))


def setup(app: Any) -> None:
    app.connect("source-read", _read_for_the_site)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    for path in parser.parse_args().pages:
        with tempfile.TemporaryDirectory() as folder:
            path.write_text(page := with_output(path.read_text("utf-8"), Path(folder)), "utf-8")
            for link in PICTURE.findall(page):
                if (drawn := Path(folder, Path(link).name)).exists():
                    shutil.copy(drawn, path.parent / link)


if __name__ == "__main__":
    main()
