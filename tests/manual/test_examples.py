"""The examples of the README, the manual and the docstrings run as they stand."""

import contextlib
import doctest
import functools
import importlib
import inspect
import io
import pkgutil
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import ppnlme

ROOT = Path(__file__).resolve().parents[2]
PICTURES = ROOT / "docs" / "images"
# A block of code, and perhaps one with what it prints.
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```$(\n\n```text\n(?P<printed>.*?)^```$)?", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")]


def modules_with_examples():
    found = (pkgutil.walk_packages(package.__path__, f"{package.__name__}.") for package in (ppnlme, ppnlme.models))
    names = {module.name for modules in found for module in modules} - {"ppnlme.__main__"}
    return [name for name in sorted(names) if ">>> " in inspect.getsource(importlib.import_module(name))]


def remembered(function):
    """Most examples begin with the same calls. Results are immutable and seeded, so one serves them all."""
    calls = {}

    def identity(value):
        if isinstance(value, pd.DataFrame):
            return value.to_csv()
        return id(value) if isinstance(value, ppnlme.Fit) else repr(value)

    @functools.wraps(function)
    def call(*arguments, **options):
        given = inspect.signature(function).bind(*arguments, **options)
        given.apply_defaults()
        key = tuple(identity(value) for name, value in given.arguments.items() if name != "progress")
        if key not in calls:
            calls[key] = function(*arguments, **options), given  # the arguments stay alive, so their ids stay theirs
        return calls[key][0]

    return call


@pytest.fixture(autouse=True, scope="module")
def _shared_results():
    with pytest.MonkeyPatch.context() as patch:
        for name in ("fit", "bootstrap", "confint", "posterior", "influence"):
            patch.setattr(ppnlme, name, remembered(getattr(ppnlme, name)))
        yield


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_and_makes_what_the_page_shows(page, pytestconfig):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}

    def run(block):
        code = compile("\n" * text.count("\n", 0, block.start("code")) + block["code"], str(page), "exec")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        if block["printed"] is None:
            return block[0]
        assert printed.getvalue()
        return f"```python\n{block['code']}```\n\n```text\n{printed.getvalue()}```"

    renewed = BLOCK.sub(run, text)
    pictures = [Path(name) for name in re.findall(r"images/([\w-]+\.png)\)", text)]
    assert [picture for picture in pictures if not picture.exists()] == []
    if pytestconfig.getoption("refresh"):
        page.write_text(renewed, "utf-8")
        for picture in pictures:
            shutil.copyfile(picture, PICTURES / picture)


@pytest.mark.parametrize("name", modules_with_examples())
def test_the_docstrings_of_a_module_give_what_they_show(name):
    failed, attempted = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert attempted and not failed
