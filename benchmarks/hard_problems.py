"""Hard least-squares problems: those of Moré, Garbow and Hillstrom (1981) that need no table of data, and NIST's.

NIST's Statistical Reference Datasets for non-linear regression are read from a folder of its .dat files.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin, sqrt


class Hard(NamedTuple):
    name: str
    forward: Callable
    y: np.ndarray
    start: np.ndarray
    sigma: float = 1.0
    certified: np.ndarray | None = None


def count(size):
    return np.arange(1.0, size + 1)


def rosenbrock(x):
    return jnp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def freudenstein_roth(x):
    a, b = x
    return jnp.array([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x):
    return jnp.array([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


def brown_badly_scaled(x):
    return jnp.array([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x):
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.array([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x):
    return 2 + 2 * count(10) - exp(count(10) * x[0]) - exp(count(10) * x[1])


def helical_valley(x):
    turns = arctan(x[1] / x[0]) / (2 * pi) + 0.5 * (x[0] < 0)
    return jnp.array([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def gulf(x):
    t = count(20) / 100
    return exp(-(abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x):
    t = count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x
    return jnp.array([a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c]
    return jnp.array([*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)])


def brown_dennis(x):
    t = count(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def biggs(x):
    t = count(13) / 10
    measured = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - measured


def watson(x):
    powers = np.vander(count(29) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (count(len(x) - 1) * x[1:])
    return jnp.concatenate([slope - (powers @ x) ** 2 - 1, jnp.array([x[0], x[1] - x[0] ** 2 - 1])])


def penalty_one(x):
    return jnp.append(sqrt(1e-5) * (x - 1), x @ x - 0.25)


def penalty_two(x):
    grown, measured = exp(x / 10), exp(count(len(x)) / 10)
    small = jnp.concatenate([grown[1:] + grown[:-1] - measured[1:] - measured[:-1], grown[1:] - exp(-0.1)])
    return jnp.concatenate([x[:1] - 0.2, sqrt(1e-5) * small, jnp.array([count(len(x))[::-1] @ x**2 - 1])])


def variably_dimensioned(x):
    weighted = count(len(x)) @ (x - 1)
    return jnp.concatenate([x - 1, jnp.array([weighted, weighted**2])])


def trigonometric(x):
    return len(x) - cos(x).sum() + count(len(x)) * (1 - cos(x)) - sin(x)


def brown_almost_linear(x):
    return jnp.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def boundary_value(x):
    step, padded = 1 / (len(x) + 1), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + step**2 * (x + step * count(len(x)) + 1) ** 3 / 2


def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def chebyquad(x):
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0.0 if degree % 2 else -1 / (degree**2 - 1) for degree in range(1, len(x) + 1)]
    return jnp.array(polynomials[1:]).mean(axis=1) - np.array(integrals)


STARTS = [
    (rosenbrock, [-1.2, 1]),
    (rosenbrock, [-1.2, 1] * 5),
    (freudenstein_roth, [0.5, -2]),
    (powell_badly_scaled, [0, 1]),
    (brown_badly_scaled, [1, 1]),
    (beale, [1, 1]),
    (jennrich_sampson, [0.3, 0.4]),
    (helical_valley, [-1, 0, 0]),
    (gulf, [5, 2.5, 0.15]),
    (box, [0, 10, 20]),
    (powell_singular, [3, -1, 0, 1]),
    (wood, [-3, -1, -3, -1]),
    (brown_dennis, [25, 5, -5, -1]),
    (biggs, [1, 2, 1, 1, 1, 1]),
    *((watson, [0] * size) for size in (6, 9, 12)),
    *((penalty_one, count(size)) for size in (4, 10)),
    *((penalty_two, [0.5] * size) for size in (4, 10)),
    (variably_dimensioned, 1 - count(10) / 10),
    (trigonometric, [0.1] * 10),
    *((brown_almost_linear, [0.5] * size) for size in (10, 30)),
    (boundary_value, count(10) / 11 * (count(10) / 11 - 1)),
    (broyden_tridiagonal, [-1] * 10),
    *((chebyquad, count(size) / (size + 1)) for size in (8, 9, 10)),
]


def more_garbow_hillstrom(factors=(1, 10, 100)):
    """Each problem from its standard start times these factors, as its authors advise, unless that overflows."""
    for residual, standard in STARTS:
        for factor in factors:
            start = (
                factor * np.array(standard, float)
                if np.any(standard) or factor == 1
                else np.full(len(standard), 1.0 * factor)
            )
            at_start = residual(start)
            if np.isfinite(at_start @ at_start):
                yield Hard(f"{residual.__name__} {len(start)} x{factor}", residual, np.zeros(len(at_start)), start)


def rational(b, x, degree):
    return jnp.polyval(b[: degree + 1][::-1], x) / (1 + x * jnp.polyval(b[degree + 1 :][::-1], x))


def wave(sizes, x, period):
    return sizes[0] * cos(2 * pi * x / period) + sizes[1] * sin(2 * pi * x / period)


def bell(b, x):
    return b[0] * exp(-(((x - b[1]) / b[2]) ** 2))


NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + wave(b[1:3], x, 12) + wave(b[4:6], x, b[3]) + wave(b[7:], x, b[6]),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": lambda b, x: b[0] * exp(-b[1] * x) + bell(b[2:5], x) + bell(b[5:], x),
    "Hahn1 Thurber": lambda b, x: rational(b, x, 3),
    "Kirby2": lambda b, x: rational(b, x, 2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def nist(folder):
    """Each of the 27 regressions from both of its starts, with its certified parameters and residual sigma."""
    for names, model in NIST_MODELS.items():
        for name in names.split():
            text = (Path(folder) / f"{name}.dat").read_text(encoding="ascii")
            *starts, certified, _ = np.loadtxt(re.findall(r"^ +b\d+ += +(.*)$", text, re.MULTILINE)).T
            sigma = float(re.search(r"Residual Standard Deviation: +(\S+)", text)[1])
            y, *inputs = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T

            def forward(b, model=model, inputs=inputs):
                return model(b, *inputs)

            for number, start in enumerate(starts, 1):
                yield Hard(f"{name} {number}", forward, np.log(y) if name == "Nelson" else y, start, sigma, certified)
