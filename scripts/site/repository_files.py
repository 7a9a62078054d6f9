"""A hook of MkDocs that brings into the site the files outside docs/ that the manual links to.

Links are written for a repository's web page. Here README.md becomes the home page, CHANGELOG.md a page, and each
linked source file or folder a page under source/. Every link is then pointed at its target's place in the site.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
TOP_PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}

# Code is matched first, so that nothing inside it is taken for a link. A link to another host has a colon.
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?P<target>[^):#\s]+)(?=[#)])", re.DOTALL)
_NOT_SEARCHED = "---\nsearch:\n  exclude: true\n---\n"


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the top pages and the linked files to the site's `files`, and rewrite every page's links."""
    pages = {f"docs/{file.src_uri}": file for file in files.documentation_pages()}
    for path, place in TOP_PAGES.items():
        pages[path] = File.generated(config, place, abs_src_path=str(ROOT / path))
        files.append(pages[path])

    linked_paths: set[str] = set()
    for path, page in pages.items():
        page.content_string = _with_site_links(page.content_string, path, linked_paths)

    for path in sorted(linked_paths):
        place = _place_in_site(path)
        # A file that does not exist gets no page, so the strict build reports the link to it.
        if place.startswith("source/") and (ROOT / path).exists():
            content = _NOT_SEARCHED + _source_page(path)
            files.append(File.generated(config, place, content=content, inclusion=InclusionLevel.NOT_IN_NAV))


def _place_in_site(path: str) -> str:
    """Return where a `path` of the repository is among the site's sources."""
    if path in TOP_PAGES:
        return TOP_PAGES[path]
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"source/{path}.md"


def _with_site_links(markdown: str, page_path: str, linked_paths: set[str]) -> str:
    """Return a page with its links pointed into the site.

    Args:
        markdown: The page's text.
        page_path: The page's path in the repository.
        linked_paths: The path in the repository of each link's target is added to this set.
    """
    folder_in_repository = posixpath.dirname(page_path)
    folder_in_site = posixpath.dirname(_place_in_site(page_path))

    def rewrite(match: re.Match[str]) -> str:
        if match["target"] is None:
            return match[0]
        path = posixpath.normpath(posixpath.join(folder_in_repository, match["target"]))
        linked_paths.add(path)
        return "](" + posixpath.relpath(_place_in_site(path), folder_in_site or ".")

    return _CODE_OR_LINK.sub(rewrite, markdown)


def _source_page(path: str) -> str:
    """Return a page that shows the file at a `path` of the repository, or each file of a folder."""
    target = ROOT / path
    sections = [f"# `{path}`"]
    if target.is_dir():
        for file in sorted(target.glob("*.*")):
            sections += [f"## `{file.name}`", _as_code_block(file)]
    else:
        sections.append(_as_code_block(target))
    return "\n\n".join(sections)


def _as_code_block(file: Path) -> str:
    """Return a file's text in a fence, which is longer than any that the text has."""
    language = file.suffix.removeprefix(".")
    return f"`````{language}\n{file.read_text(encoding='utf-8')}\n`````"
