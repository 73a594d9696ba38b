"""Writing a survey's resistances so that `read_survey` gives them back."""

from pathlib import Path

from pdeland.files.csv_files import write_csv
from pdeland.readings.surveys.survey import Survey
from pdeland.spaces.base import Array

import numpy as np

UNIFIED_SUFFIXES = (".dat", ".ohm")


def write_survey(path: Path, survey: Survey, values: dict[str, Array]) -> None:
    """Write these columns in the unified format, or as a table with each electrode's position."""
    axes = "xy" if survey.is_body else "xz" if survey.electrodes.shape[1] == 2 else "xyz"
    if not path.name.lower().removesuffix(".partial").endswith(UNIFIED_SUFFIXES):
        names = [electrode + axis for electrode in "abmn" for axis in axes]
        places = survey.positions.reshape(len(survey.abmn), -1).T
        write_csv(path, dict(zip(names, places, strict=True)) | values, digits=12)
        return
    blocks = [
        ("electrodes", axes, survey.electrodes),
        ("readings", [*"abmn", *values], np.column_stack([survey.abmn, *values.values()])),
    ]
    if isinstance(survey.surface, np.ndarray):
        blocks.append(("points of topography", axes, survey.surface))
    with path.open("w", encoding="utf-8") as file:
        for title, headings, rows in blocks:
            file.write(f"{len(rows)} # Number of {title}\n# {' '.join(headings)}\n")
            np.savetxt(file, rows, fmt="%.12g", delimiter="\t")
