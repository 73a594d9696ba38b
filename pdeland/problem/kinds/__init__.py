"""The kinds of model. Each module here is one, such as `heat`, which defines `HeatKind`."""

import importlib
import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pdeland.problem.kind import Kind


def kind_names() -> list[str]:
    """Return the names that `model.kind` can have. Imports none of them."""
    return sorted(m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))


def load_kind(name: str) -> "type[Kind]":
    """Return the kind of this name."""
    return vars(importlib.import_module(f"{__name__}.{name}"))[
        f"{name.title().replace('_', '')}Kind"
    ]
