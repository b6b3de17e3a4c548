"""MkDocs hooks that make a site of pages written to be read in the repository."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
# Each of these folders becomes one page that shows its files.
LISTINGS = {"configs": "Configs", "train": "Recipes", "benchmarks": "Benchmarks"}
LANGUAGES = {".toml": "toml", ".py": "python"}


def on_config(config: MkDocsConfig) -> None:
    manual = re.findall(r"^\| \[(.+?)\]\(docs/([^)#]+)\)", _readme(), re.MULTILINE)
    config.nav = [
        {"Home": "index.md"},
        *({title: page} for title, page in manual),
        {"Changelog": "CHANGELOG.md"},
        {"Files": [{title: f"files/{folder}.md"} for folder, title in LISTINGS.items()]},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {f"files/{folder}.md": _listing(folder) for folder in LISTINGS}
    pages |= {"index.md": _readme(), "CHANGELOG.md": (ROOT / "CHANGELOG.md").read_text("utf-8")}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content.replace("](docs/", "](")))


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def to_listing(link: re.Match[str]) -> str:
        anchor = f"#{link['file'].replace('.', '')}" if link["file"] else ""
        return f"](files/{link['folder']}.md{anchor})"

    pattern = rf"\]\((?:\.\./)?(?P<folder>{'|'.join(LISTINGS)})(?:/(?P<file>[^)]*))?\)"
    return re.sub(pattern, to_listing, markdown).replace("](../README.md", "](index.md")


def _readme() -> str:
    return (ROOT / "README.md").read_text("utf-8")


def _listing(folder: str) -> str:
    sections = [
        f"## {path.name}\n\n````{LANGUAGES[path.suffix]}\n{path.read_text('utf-8')}````"
        for path in sorted((ROOT / folder).iterdir())
        if path.suffix in LANGUAGES
    ]
    return "\n\n".join([f"# {LISTINGS[folder]}", *sections])
