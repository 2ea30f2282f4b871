"""The manual is whole: all that is public is documented and listed, and links lead somewhere."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest
from ppnlme.models import parts

import ppnlme

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "studies" / "README.md"])
NAMESPACES = (ppnlme, ppnlme.pk, ppnlme.plots, ppnlme.diagnostics, ppnlme.datasets)
PUBLIC = {
    **{f"{module.__name__}.{name}": getattr(module, name) for module in NAMESPACES for name in module.__all__},
    **{f"models.parts.{name}": x for name, x in vars(parts).items() if getattr(x, "__module__", "") == parts.__name__},
}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if callable(value) and name not in CLASSES}
HIDDEN = re.compile("|".join(re.findall(r'- "!(.*)"', (ROOT / "mkdocs.yml").read_text("utf-8"))))
METHODS = {
    f"{owner}.{name}": method
    for owner, kind in CLASSES.items()
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if hasattr(kind, "summary") and not HIDDEN.match(name)
}


def documented_arguments(function):
    section = re.search(r"^Args:\n((    .*\n?)+)", inspect.getdoc(function) or "", re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", section[1], re.MULTILINE) if section else []


def test_every_public_function_and_method_documents_each_argument():
    assert len(FUNCTIONS) > 50 and len(METHODS) > 30
    undocumented = {
        name: documented_arguments(function)
        for name, function in (FUNCTIONS | METHODS | {"Censored": ppnlme.Censored}).items()
        if documented_arguments(function) != [x for x in inspect.signature(function).parameters if x != "self"]
    }
    assert not undocumented, "Args: should list each argument, in the order of the signature."


def test_every_public_function_has_an_example():
    assert [name for name, function in FUNCTIONS.items() if "Examples:\n    >>> " not in inspect.getdoc(function)] == []


def test_the_reference_lists_all_that_is_public():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) == sorted(FUNCTIONS | CLASSES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_links_of_a_page_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.search(r"^## (\d\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1] == version
