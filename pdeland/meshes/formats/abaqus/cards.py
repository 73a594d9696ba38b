"""The syntax of Abaqus input files: keywords, their options and data lines, and included files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pdeland.files.text import read_text
from pdeland.meshes.formats.mesh_file import MAX_INCLUDE_DEPTH

MESH_KEYWORDS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
_COMMA_OUTSIDE_QUOTES = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')


@dataclass
class Card:
    """A keyword line with its data lines. The keyword and the options' names are in capitals."""

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        """Return the items of each data line."""
        return [_items(line.rstrip(", \t")) for line in self.lines]

    def option(self, name: str, default: str = "") -> str:
        """Return an option's value in capitals, since Abaqus ignores case."""
        return self.options.get(name, default).upper()


def read_cards(path: Path) -> tuple[list[Card], bool]:
    """Return the cards, and whether the file stops where a cut could have changed the mesh."""
    cards: list[Card] = []
    text = read_text(path)
    for line in _lines(text, [path]):
        if line.startswith("*"):
            cards.append(_card(line))
        elif cards:
            cards[-1].lines.append(line)
    unfinished = text.rpartition("\n")[2].strip()
    is_data = bool(cards and unfinished) and not unfinished.startswith("**")
    return cards, is_data and cards[-1].keyword in MESH_KEYWORDS


def _lines(text: str, chain: list[Path]) -> Iterator[str]:
    if len(chain) > MAX_INCLUDE_DEPTH + 1:
        raise ValueError("its *Include lines form a loop")
    # A keyword line that ends in a comma goes on in the next, if that one sets an option.
    follows = r"(?=[^*\n]*=|[ \t]*(?i:generate|internal|unsorted)[ \t,]*$)"
    joined = 1
    while joined:
        text, joined = re.subn(rf"(?m)^([ \t]*\*[ \t]*\w.*,)[ \t]*\n{follows}", r"\1", text)
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("**"):
            continue
        card = _card(line) if line.startswith("*") else None
        if card is None or card.keyword != "INCLUDE":
            yield line
        if card and card.keyword in ("INCLUDE", *MESH_KEYWORDS) and "INPUT" in card.options:
            # Abaqus looks in the job's folder, and other programs beside the including file.
            name = card.options["INPUT"].replace("\\", "/")
            places = [chain[-1].parent / name, chain[0].parent / name]
            path = next((place for place in places if place.exists()), places[0])
            yield from _lines(read_text(path), [*chain, path])


def _items(line: str) -> list[str]:
    items = _COMMA_OUTSIDE_QUOTES.split(line) if '"' in line else line.split(",")
    return [item.strip().replace('"', "") for item in items]


def _card(line: str) -> Card:
    keyword, *options = _items(line[1:])
    pairs = (option.partition("=") for option in options)
    settings = {key.strip().upper(): value.strip() for key, _, value in pairs}
    return Card("".join(keyword.upper().split()), settings)
