"""Families of true unknowns on the unit interval, square or cube. Each varies by about 1."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

# From points, one a row, to values.
type Field = Callable[[np.ndarray], np.ndarray]

_WAVES = 600


def _either(generator: Generator, options: list[float]) -> float:
    return float(generator.choice(options))


def _direction(generator: Generator, dimension: int) -> np.ndarray:
    vector = generator.normal(size=dimension)
    return vector / np.linalg.norm(vector)


def matern(generator: Generator, dimension: int, nu: float, length: float) -> Field:
    """A stationary Matérn field of variance 1, as a sum of waves drawn from its spectrum."""
    spread = np.sqrt(generator.chisquare(2 * nu, (_WAVES, 1)) / (2 * nu))
    waves = generator.normal(size=(_WAVES, dimension)) / (spread * length)
    phases = generator.uniform(0, 2 * np.pi, _WAVES)
    return lambda x: np.cos(x @ waves.T + phases).sum(axis=1) * np.sqrt(2 / _WAVES)


def rough(generator: Generator, dimension: int) -> Field:
    return matern(generator, dimension, _either(generator, [0.5, 1.0]), generator.uniform(0.1, 0.5))


def smooth(generator: Generator, dimension: int) -> Field:
    return matern(generator, dimension, _either(generator, [2.5, 50]), generator.uniform(0.15, 0.5))


def layers(generator: Generator, dimension: int) -> Field:
    """Dipping, slightly folded layers, with sharp or gradual contacts."""
    normal, fold = _direction(generator, dimension), matern(generator, dimension, 50, 0.6)
    count, blur = generator.integers(3, 8), _either(generator, [0.005, 0.04])
    contacts = (np.arange(count) + generator.uniform(0.2, 0.8, count)) / count - 0.5
    values = generator.normal(size=count + 1)

    def field(x: np.ndarray) -> np.ndarray:
        depth = (x - 0.5) @ normal + 0.02 * fold(x)
        return values[0] + (1 + np.tanh((depth[:, None] - contacts) / blur)) / 2 @ np.diff(values)

    return field


def channels(generator: Generator, dimension: int) -> Field:
    """One or two winding channels."""
    count, across = generator.integers(1, 3), _direction(generator, dimension)
    along = _direction(generator, dimension)
    along -= (along @ across) * across
    along /= np.linalg.norm(along) or 1.0
    offsets = (np.arange(count) + generator.uniform(0.3, 0.7, count)) / count * 0.8 - 0.4
    bends, phases = generator.uniform(4, 10, count), generator.uniform(0, 2 * np.pi, count)
    swing, width = generator.uniform(0.05, 0.15), generator.uniform(0.05, 0.1)

    def field(x: np.ndarray) -> np.ndarray:
        middles = offsets + swing * np.sin(np.outer((x - 0.5) @ along, bends) + phases)
        distance = np.abs(((x - 0.5) @ across)[:, None] - middles).min(axis=1)
        return 1 + np.tanh((width - distance) / 0.015)

    return field


def inclusions(generator: Generator, dimension: int) -> Field:
    """One or two balls or boxes of value 1, on a background of 0."""
    count, norm = generator.integers(1, 3), _either(generator, [2, np.inf])
    centres = generator.uniform(0.25, 0.75, (count, dimension))
    radii = generator.uniform(0.07, 0.13, count) * (0.5 + dimension / 2)
    return lambda x: 1.0 * (np.linalg.norm(x[:, None] - centres, norm, axis=2) < radii).any(axis=1)


def trends(generator: Generator, dimension: int) -> Field:
    slope, rest = 3 * _direction(generator, dimension), matern(generator, dimension, 1.5, 0.25)
    share = generator.uniform(0.05, 0.4)
    return lambda x: (x - 0.5) @ slope + share * rest(x)


def hills(generator: Generator, dimension: int, widths: tuple[float, float]) -> Field:
    count = generator.integers(1, 4)
    centres = generator.uniform(0.2, 0.8, (count, dimension))
    sizes, heights = generator.uniform(*widths, count), generator.uniform(1, 3, count)
    return lambda x: np.exp(-np.sum((x[:, None] - centres) ** 2, axis=2) / sizes**2) @ heights


def spots(generator: Generator, dimension: int) -> Field:
    return hills(generator, dimension, (0.03 * dimension, 0.05 * dimension))


def on_bound(generator: Generator, dimension: int) -> Field:
    """A field that is 0 on a part of the domain: broad hills, or a random field that is cut off."""
    if generator.random() < 0.4:
        return hills(generator, dimension, (0.1, 0.25))
    field = matern(
        generator, dimension, _either(generator, [1.0, 2.5]), generator.uniform(0.2, 0.4)
    )
    cut = np.quantile(field(generator.random((2000, dimension))), generator.uniform(0.2, 0.7))
    return lambda x: np.maximum(field(x) - cut, 0)


def mixed(generator: Generator, dimension: int) -> Field:
    """A random field, rough or smooth."""
    return (rough, smooth)[generator.integers(2)](generator, dimension)
