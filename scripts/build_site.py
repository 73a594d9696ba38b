"""Build the manual into build/site with Sphinx. A broken link or anchor is an error.

The pages are written to be read in the repository, so they are copied, with its layout, to
build/pages. The README becomes the home page, and its tables of pages become the menu.
"""

import json
import re
import shutil
import sys
from collections import defaultdict
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[1]
PAGES, SITE = ROOT / "build/pages", ROOT / "build/site"
LOCAL_LINK = re.compile(r"\]\((?!https?:)([^)#\s]+)")
PUBLIC = re.findall(
    r"from pdeland\.(\w+)\S* import (\w+)", (ROOT / "pdeland/__init__.pyi").read_text()
)
# The pages of docstrings, and the parts of the package that each covers.
REFERENCE = {
    "Methods, steps and stops": ["methods", "inference", "checkpoints"],
    "Operators and observations": ["operators", "solvers"],
    "Penalties": ["penalties"],
    "Models": ["models"],
    "Meshes, readings and pictures": ["meshes", "readings", "files", "problem", "report"],
    "Spaces and noise": ["spaces"],
    "Errors": ["errors"],
}


def toctree(entries: list[str], caption: str = "") -> str:
    lines = ["```{toctree}", ":hidden:", *[f":caption: {caption}"] * bool(caption), "", *entries]
    return "\n" + "\n".join(lines) + "\n```\n"


def home_page() -> str:
    text = (ROOT / "README.md").read_text()
    tables = re.findall(r"^\| (.+?) \| Covers \|\n((?:\|.*\n)+)", text, re.MULTILINE)
    for caption, rows in tables:
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\.\w+\)", rows, re.MULTILINE)
        text += toctree([f"{title} <{page}>" for title, page in links], caption)
    return text


def notebook_page(path: Path) -> str:
    """Return a notebook's cells, with the outputs that it has stored."""
    blocks = []
    for cell in json.loads(path.read_text())["cells"]:
        source = "".join(cell["source"])
        blocks.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if "text/html" in data:
                blocks.append(data["text/html"])
            elif "image/png" in data:
                picture = f"data:image/png;base64,{data['image/png'].strip()}"
                blocks.append(f'<p><img alt="What the cell draws" src="{picture}"></p>')
            else:
                blocks.append(
                    f"```text\n{''.join(output.get('text', data.get('text/plain')))}\n```"
                )
    return "\n\n".join(blocks)


def api_pages() -> dict[str, str]:
    """Return api.md with each public name linked to its docstring, and the pages of those."""
    title_of = {part: title for title, parts in REFERENCE.items() for part in parts}
    entries = defaultdict(list)
    overview = (ROOT / "docs/api.md").read_text()
    order = [*re.findall(r"(\w+)\(", overview), *(name for _, name in PUBLIC)]
    for part, name in sorted(PUBLIC, key=lambda entry: order.index(entry[1])):
        directive = "autoclass" if name[0].isupper() else "autofunction"
        entries[title_of[part]].append(f".. {directive}:: pdeland.{name}")
    lead = "The symbols are those of :doc:`../concepts`."
    pages = {
        f"reference/{parts[0]}.rst": "\n\n".join([f"{title}\n{'=' * 40}", lead, *entries[title]])
        for title, parts in REFERENCE.items()
    }
    code = rf"(?<![\[`\w])`(({'|'.join(name for _, name in PUBLIC)})(?:\([^`]*)?)`"
    overview = re.sub(code, r"{py:obj}`\1 <pdeland.\2>`", overview)
    pages["api.md"] = overview + toctree(list(pages))
    return {f"docs/{name}": text for name, text in pages.items()}


def gather() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES / "docs")
    written = [*ROOT.glob("docs/*.md"), ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]
    pages = {str(path.relative_to(ROOT)): path.read_text() for path in written} | api_pages()
    pages["index.md"] = home_page()
    pages["examples/notebook.md"] = notebook_page(ROOT / "examples/notebook.ipynb")
    for name, text in pages.items():
        text = re.sub(r"README\.md(?=[)#])", "index.md", text)
        text = text.replace("notebook.ipynb)", "notebook.md)")
        for link in LOCAL_LINK.findall(text):  # Scripts and the like become downloads.
            target = ((ROOT / name).parent / link).resolve()
            if target.is_file():
                (copy := PAGES / target.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
                if not copy.exists():
                    shutil.copy(target, copy)
        (PAGES / name).parent.mkdir(parents=True, exist_ok=True)
        (PAGES / name).write_text(text)


if __name__ == "__main__":
    gather()
    shutil.rmtree(SITE, ignore_errors=True)
    options = ["--fail-on-warning", "--quiet", "--conf-dir", ROOT / "docs"]
    doctrees = ["--doctree-dir", PAGES / ".doctrees"]
    sys.exit(build_main([str(word) for word in (*options, *doctrees, PAGES, SITE)]))
