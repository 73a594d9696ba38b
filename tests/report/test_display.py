import dataclasses
import re

import pdeland as pl

import nbformat
import numpy as np
from launch import ROOT
from nbclient import NotebookClient


def test_the_notebook_runs_and_shows_its_result():
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", 4)
    NotebookClient(notebook, timeout=600).execute()
    result, bars, mean = (output for cell in notebook.cells for output in cell.get("outputs", []))
    assert "Converged" in result.data["text/html"]
    assert "data:image/png" in result.data["text/html"]
    assert "image/png" in bars.data
    value, deviation = map(float, re.findall(r"\d\.\d+", mean.text))
    assert abs(value - 1.10) < 3 * deviation < 0.05


def test_a_result_shows_text_as_text_and_needs_no_picture():
    result = pl.landweber(pl.MatrixOperator(np.eye(2)), np.ones(2), noise_level=0.1)
    page = dataclasses.replace(result, x=object(), remarks=("<b>mine</b>",))._repr_html_()
    assert "&lt;b&gt;mine" in page
    assert "<img" not in page


def test_diagnostics_go_to_the_logger(caplog, capsys):
    with caplog.at_level("DEBUG", logger="pdeland"):
        result = pl.landweber(pl.MatrixOperator(np.eye(2)), np.ones(2), noise_level=0.1)
    assert [message.split(":")[0] for message in caplog.messages] == [
        f"Iterate {record.iteration}" for record in result.history
    ]
    assert capsys.readouterr() == ("", "")
