"""A problem file's text to plain tables, with the overrides of the command line."""

import re
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path

from pdeland.errors import InputError, warn
from pdeland.files.text import read_bytes, read_text
from pdeland.problem.config.schema import Table

# What word processors and web pages put in place of spaces, which TOML would refuse.
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
_HINTS = (
    (r"[“”„‘’]", 'Use straight quotes (").'),
    (r"\\", "Write paths with /."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "A number needs a digit on each side of its point."),
    (r"=\s*[−–]", "Use a plain minus sign (-)."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true or false in lower case."),
    (r"=[^\"'\[{]*$", "Put text and formulas in quotes."),
    (r"", "Lines are [section] or key = value, each once."),
)


def read_tables(path: Path, overrides: Sequence[str]) -> Table:
    """Parse the file, and apply each `section.key=value`."""
    text = read_text(path).translate(_SPACES)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = text.split("\n")[_line_index(error)].strip()
        hint = next(hint for pattern, hint in _HINTS if re.search(pattern, line))
        shown = "".join(filter(str.isprintable, line[:80]))
        raise InputError(f"{path} is not valid TOML: {error}: `{shown}`. {hint}") from None
    _doubt_code_page(path, tables)
    for override in overrides:
        _apply(tables, override)
    return tables


def _line_index(error: Exception) -> int:
    """Return the index of the line at fault, or else of the last."""
    if sys.version_info >= (3, 14):
        return error.lineno - 1 if isinstance(error, tomllib.TOMLDecodeError) else -1
    # Until then, tomllib tells the line in its message alone.
    found = re.search(r"at line (\d+)", str(error))
    return int(found[1]) - 1 if found else -1


def _doubt_code_page(path: Path, tables: Table) -> None:
    """Warn if a name or a label depends on the guess of a legacy encoding. Comments do not."""
    content = read_bytes(path)
    is_legacy = b"\0" not in content and "\ufffd" in content.decode(errors="replace")
    if is_legacy and not repr(tables).isascii():
        message = f"{path} is not in UTF-8, so its letters were read as Windows-1252."
        warn(f"{message} If a name or a label looks wrong, save it as UTF-8.")


def _parsed(value: str) -> object:
    try:
        return tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        try:
            return float(value)
        except ValueError:
            return value


def _apply(tables: Table, override: str) -> None:
    path, equals, value = (part.strip() for part in override.partition("="))
    names = [quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^."]+)', path)]
    if not equals or not names:
        raise InputError(f'--set needs KEY=VALUE, such as method.penalty=tv, not "{override}".')
    table: object = tables
    for name in names[:-1]:
        if isinstance(table, list) and name.isdecimal() and 1 <= int(name) <= len(table):
            table = table[int(name) - 1]
        else:
            table = table.setdefault(name, {}) if isinstance(table, dict) else None
    if not isinstance(table, dict):
        raise InputError(
            f"--set {path}: the problem has no such table. Experiments count from 1, as in "
            "experiment.1.model.f=2."
        )
    if value:
        table[names[-1]] = _parsed(value)
    elif table.pop(names[-1], None) is None:
        raise InputError(f"--set {path}= would remove that key, but the problem does not have it.")
