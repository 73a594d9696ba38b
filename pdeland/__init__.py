"""PDE inverse problems with error bars and nothing to tune, on DOLFINx, PETSc and MPI."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

from pdeland import _display, _stack

__version__ = "0.2.0"

_stack.prepare()
_display.as_html = lambda result: import_module("pdeland.report.notebook").as_html(result)

# Names load on first use, which keeps `pdeland --help` instant.
_MODULE_OF = {
    name: module
    for module, name in re.findall(
        r"from (\S+) import \W*(\w+)", Path(__file__).with_suffix(".pyi").read_text()
    )
}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'pdeland' has no attribute {name!r}")
    if _MODULE_OF[name] != "pdeland.errors":
        _stack.require_dolfinx()
    value = getattr(import_module(_MODULE_OF[name]), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
