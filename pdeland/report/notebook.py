"""A result as a notebook shows it: its summary and its picture."""

import base64
import tempfile
from html import escape
from pathlib import Path

from pdeland.errors import InputError
from pdeland.methods.result import Result
from pdeland.report.plotting.plot import plot

_MOST_LISTED = 10


def _facts(result: Result) -> dict[str, str]:
    facts = {
        "Status": result.status.value,
        "Grade": " ".join([f"{result.grade}.", *result.concerns]),
    }
    if result.prior:
        priors = result.prior if isinstance(result.prior, list) else [result.prior]
        facts |= {"Prior": "; and ".join(map(str, priors)), "Noise": str(result.noise)}
    else:
        facts["Penalty"] = type(result.penalty).__name__
    if result.distrusted:
        more = ", …" * (len(result.distrusted) > _MOST_LISTED)
        facts["Distrusted readings"] = ", ".join(map(str, result.distrusted[:_MOST_LISTED])) + more
    return facts | {"PDE solves": f"{result.solves:,}"}


def _picture(result: Result) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.png")
        try:
            figure = plot(result, path)
        except InputError:  # An unknown of the user's own type.
            return ""
        if figure is None:
            return ""
        data = base64.b64encode(path.read_bytes()).decode()
    return (
        '<img alt="The reconstruction, and the history of the residual" style="max-width: 100%" '
        f'src="data:image/png;base64,{data}">'
    )


def as_html(result: Result) -> str:
    """Return the message, a few facts and the picture. Every rank must call this."""
    rows = "".join(
        f'<tr><th style="text-align: left">{escape(name)}</th><td>{escape(value)}</td></tr>'
        for name, value in _facts(result).items()
    )
    return f"<div><p>{escape(result.message)}</p><table>{rows}</table>{_picture(result)}</div>"
