"""The one-call plot of unknowns and of runs. Every rank calls it, and rank 0 draws."""

import numbers
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdeland.errors import InputError
from pdeland.files.atomic import replacing
from pdeland.files.text import FilePath
from pdeland.methods.result import Result
from pdeland.report.plotting.components import scalar_components
from pdeland.report.plotting.panels import (
    PANEL_INCHES,
    Views,
    add_colour_bar,
    draw_history,
    draw_views,
    gather_views,
    projection,
)
from pdeland.spaces.collective import on_root

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Three cuts through a 3-D mesh, and a history.
_MOST_COLUMNS = 4
# More numbers than this read better as a curve.
_MOST_LISTED = 20

type Drawable = fem.Function | fem.Constant | float | np.ndarray
type _Part = fem.Function | np.ndarray


@dataclass(frozen=True)
class _Picture:
    """Some panels that are drawn together: each one's projection, and how to fill them."""

    projections: list[str | None]
    fill: Callable[[Sequence[Axes]], None]


def _named_parts(subject: object, label: str | Sequence[str]) -> dict[str, _Part]:
    """Return the Functions and arrays in a subject, by their labels."""
    if isinstance(subject, Mapping):
        names, parts = [str(name) for name in subject], list(subject.values())
    elif isinstance(subject, list | tuple) and not _is_long_list_of_numbers(subject):
        parts = list(subject)
        names = [_own_name(part) or f"x[{index}]" for index, part in enumerate(parts)]
    else:
        names, parts = [""], [subject]
    if not isinstance(label, str):
        if len(label) != len(parts):
            raise InputError(f"label has {len(label)} entries for {len(parts)} unknowns.")
        names = list(label)
    elif label:
        names = [f"{label} {name}".strip() for name in names]
    if len(set(names)) < len(names):
        names = [f"{name} [{index}]" for index, name in enumerate(names)]
    if not parts:
        raise InputError("There is nothing to draw: the list of unknowns is empty.")
    return {name: _drawable(part) for name, part in zip(names, parts, strict=True)}


def _is_long_list_of_numbers(parts: Sequence[object]) -> bool:
    return len(parts) > _MOST_LISTED and all(isinstance(part, numbers.Real) for part in parts)


def _own_name(part: object) -> str:
    return part.name if isinstance(part, fem.Function) and part.name != "f" else ""


def _drawable(part: object) -> _Part:
    if isinstance(part, fem.Function):
        return part
    try:
        array = np.asarray(part.value if isinstance(part, fem.Constant) else part)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.ndim > 2 or not array.size:
        raise InputError(
            "Only a Function, a number, an array of one or two axes, a list of these, or a Result "
            f"that holds one can be drawn, not {type(part).__name__}."
        )
    return array.astype(float)


def _pictures(
    parts: dict[str, _Part], through: Sequence[float] | None, style: dict[str, Any]
) -> Iterator[_Picture]:
    """Gather the fields, on every rank. Only on rank 0 can the pictures be filled."""

    def of_field(views: Views, label: str) -> _Picture:
        kinds = [projection(patches) for patches in views.values()]
        return _Picture(kinds, lambda panels: draw_views(panels, views, label, **style))

    def of_array(array: np.ndarray, label: str) -> _Picture:
        return _Picture([None], lambda panels: _draw_array(panels[0], array, label, style))

    listed = {}
    for name, part in parts.items():
        if isinstance(part, fem.Function):
            for index, component in scalar_components(part).items():
                label = f"{name} ({index})" if name and index else name or index
                yield of_field(gather_views(component, through), label)
        elif part.size == 1:
            listed[name or "x"] = part.item()
        else:
            yield of_array(part, name)
    if listed:
        yield _Picture([None], lambda panels: _list_numbers(panels[0], listed))


def _draw_array(axes: Axes, array: np.ndarray, label: str, style: dict[str, Any]) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if array.ndim == 1:
        axes.plot(array, marker="o" if len(array) <= _MOST_LISTED else "")
        axes.set_xlabel("index")
        axes.set_ylabel(label, parse_math=False)
    else:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="column", ylabel="row")
        add_colour_bar(axes, axes.imshow(array, **style), label)


def _list_numbers(axes: Axes, listed: dict[str, float]) -> None:
    """Numbers may differ in their units, so they are written out rather than compared."""
    text = "\n".join(f"{name} = {value:.6g}" for name, value in listed.items())
    size = min(14, 180 / len(listed))
    axes.text(0.5, 0.5, text, ha="center", va="center", ma="left", size=size, parse_math=False)
    axes.set_axis_off()


def _compose(pictures: list[_Picture], *, for_pyplot: bool) -> Figure:
    rows: list[list[_Picture]] = [[]]
    for picture in pictures:
        if sum(len(p.projections) for p in [*rows[-1], picture]) > _MOST_COLUMNS:
            rows.append([])
        rows[-1].append(picture)
    columns = max(sum(len(picture.projections) for picture in row) for row in rows)
    options: dict[str, Any] = {
        "figsize": (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * len(rows)),
        "layout": "constrained",
    }
    if for_pyplot:
        from matplotlib import pyplot

    figure = pyplot.figure(**options) if for_pyplot else Figure(**options)
    grid = figure.add_gridspec(len(rows), columns)
    for index, row in enumerate(rows):
        places = (grid[index, column] for column in range(columns))
        for picture in row:
            kinds = picture.projections
            picture.fill([figure.add_subplot(next(places), projection=kind) for kind in kinds])
    return figure


def _save(figure: Figure, path: Path) -> None:
    kind = path.suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path} is not a picture's name. End it in .png, .pdf or .svg.")
    # Ranks that share no mesh each write the picture, so each needs a partial file of its own.
    with replacing(path, by=f".{uuid.uuid4().hex}") as own:
        figure.savefig(own, format=kind, dpi=130, bbox_inches="tight")


def plot(
    subject: Result | Drawable | Sequence[Drawable] | Mapping[str, Drawable],
    path: FilePath | None = None,
    *,
    label: str | Sequence[str] = "",
    through: Sequence[float] | None = None,
    **style: Any,
) -> Figure | None:
    """Plot an unknown, or a result's reconstruction beside its history. Every rank must call this.

    Args:
        subject: A Function, a number, an array of one or two axes, a list or dict of these, or a
            `Result`. Each component of a vector or a tensor gets a panel.
        path: Where to save the picture. Without it the figure is pyplot's, for `plt.show()`.
        label: What the values are, as plain text, or a text for each entry of a list.
        through: Where the three cuts through a 3-D mesh meet; by default at the strongest feature.
        **style: Passed to matplotlib for what is drawn in colours, such as `cmap` and `vmin`.

    Returns:
        The figure on rank 0 of the mesh, and None elsewhere. Without a mesh, every rank has it.
    """
    parts = _named_parts(subject.x if isinstance(subject, Result) else subject, label)
    pictures = list(_pictures(parts, through, style))
    if isinstance(subject, Result):
        pictures.append(_Picture([None], lambda panels: draw_history(panels[0], subject)))

    def finish() -> Figure:
        figure = _compose(pictures, for_pyplot=path is None)
        if path is not None:
            _save(figure, Path(path))
        return figure

    meshes = [p.function_space.mesh for p in parts.values() if isinstance(p, fem.Function)]
    return on_root(meshes[0].comm, finish) if meshes else finish()
