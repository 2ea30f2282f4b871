"""What MkDocs needs to show the repository's own files, whose links are written for a reader of the repository."""

import inspect
import logging
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import ppnlme
from ppnlme._cli import main

ROOT = Path(__file__).resolve().parents[2]
# The pages from outside docs/: for each one's place in the site, its place in the repository.
OUTSIDE = {
    "index.md": "README.md",
    **{name: name for name in ("CHANGELOG.md", "CONTRIBUTING.md", "ppnlme/datasets/README.md")},
    **{name: name for name in ("studies/README.md", "studies/results/interval/README.md")},
    **{f"notebooks/{path.stem}.md": f"notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb")},
}
LINK = re.compile(r"\[(?P<text>[^\[\]]*)\]\((?!https?:)(?P<path>[^)#\s]+)(?P<anchor>#[^)]*)?\)")
PANDAS_STYLE = re.compile(r'<style scoped>.*?</style>| border="1"| class="dataframe"', re.DOTALL)
log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: Any) -> Files:
    for place, source in OUTSIDE.items():
        if source.endswith(".ipynb"):
            text, extracted = MarkdownExporter().from_filename(str(ROOT / source), {"unique_key": Path(source).stem})
            for name, picture in extracted["outputs"].items():
                files.append(File.generated(config, f"notebooks/{name}", content=picture))
            text = PANDAS_STYLE.sub("", text)
        else:
            text = (ROOT / source).read_text("utf-8")
        files.append(File.generated(config, place, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, files: Files, **_: Any) -> str:
    here = page.file.src_uri
    places = {source: place for place, source in OUTSIDE.items()}

    def relinked(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(OUTSIDE.get(here, f"docs/{here}"), "..", link["path"]))
        place = places.get(target, target.removeprefix("docs/"))
        if place in files.src_uris:
            return f"[{link['text']}]({posixpath.relpath(place, posixpath.dirname(here))}{link['anchor'] or ''})"
        if not (ROOT / target).exists():
            log.warning("%s links to %s, which does not exist.", here, target)
        return f"{link['text']} (`{target}` in the repository)"

    made = {"catalogue": _catalogue, "commands": _commands}
    return re.sub(r"<!-- made: (\w+) -->", lambda mark: "\n\n".join(made[mark[1]]()), LINK.sub(relinked, markdown))


def _catalogue() -> Iterator[str]:
    programs = {name: getattr(ppnlme.models, name) for name in ppnlme.models.__all__}
    rows = (f"| [`{name}`](#{name}) | {program.__doc__.splitlines()[0]} |" for name, program in programs.items())
    yield "\n".join(["| Name | Model |", "| --- | --- |", *rows])
    for name, program in programs.items():
        yield f"## {name}\n\n```python\n{Path(inspect.getfile(program)).read_text('utf-8')}```"


def _commands() -> Iterator[str]:
    top = click.Context(main, info_name="ppnlme", **main.context_settings, terminal_width=95)
    for name, command in main.commands.items():
        yield f"## {name}\n\n```text\n{click.Context(command, top, name).get_help()}\n```"
