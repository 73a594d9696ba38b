"""Surveys for the tests, and their closed forms."""

import pdeland  # noqa: F401
from pdeland.readings.surveys import Survey

import numpy as np


def line(x, z=0.0):
    x = np.asarray(x, dtype=float)
    return np.column_stack([x, z + 0 * x])


def dipole_dipole(count, first=1):
    last = first + count - 1
    return [(a, a + 1, m, m + 1) for a in range(first, last) for m in range(a + 2, last)]


def wenner(count):
    return [
        (a, a + 3 * n, a + n, a + 2 * n)
        for n in range(1, count)
        for a in range(1, count + 1 - 3 * n)
    ]


def with_poles(count):
    pairs = [(a, m) for a in range(1, count) for m in range(a + 1, count)]
    return [(a, 0, m, 0) for a, m in pairs] + [(a, 0, m, m + 1) for a, m in pairs]


def resistances(survey: Survey, potential):
    """Combine `potential(source, sensor)` over each reading's electrodes."""
    at = survey.electrodes
    return np.array(
        [
            sum(
                p * q * potential(at[source - 1], at[sensor - 1])
                for source, p in ((a, 1), (b, -1))
                for sensor, q in ((m, 1), (n, -1))
                if source and sensor
            )
            for a, b, m, n in survey.abmn
        ]
    )


def half_space(source, sensor):
    image = np.append(source[:-1], -source[-1])
    return (1 / np.linalg.norm(sensor - source) + 1 / np.linalg.norm(sensor - image)) / (4 * np.pi)


def two_layers(upper, lower, thickness):
    """The series of images, for electrodes on the surface."""
    n = np.arange(1, 200)
    strengths = 2 * ((lower - upper) / (lower + upper)) ** n

    def potential(source, sensor):
        r = np.linalg.norm(sensor - source)
        return upper * (1 / r + strengths @ (1 / np.hypot(r, 2 * n * thickness))) / (2 * np.pi)

    return potential
