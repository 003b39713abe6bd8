"""The term of a profile's prior that a `matrix`, a `file` or an `ensemble` gives."""

import dataclasses
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from instruments.elements.prior_data import Grid, GridData, from_covariance, from_file, from_members, with_levels
from instruments.elements.prior_keys import DATA_KEYS, Correlation, FurtherTerm
from instruments.elements.terms import Term
from instruments.files.profiles.spreads import Levels, Spread, Subject, read_ensemble
from oem.algebra import is_traced
from oem.ensembles import shrink
from oem.roots import safe_sqrt
from rtcore.errors import InputError, InputWarning

_DOUBTFUL_SIGMAS = (1e-5, 1e2)  # over the profile's size. Beyond them, the unit is probably wrong.


class Owner(NamedTuple):
    """What a term needs to know of its entry."""

    subject: Subject
    state_unit: str
    units: str  # of the profile
    size: float  # of the profile, in those
    spare_correlation: Correlation | None  # the entry's, if it has no sigma of its own to use it


def term_of_data(table: FurtherTerm, owner: Owner, grid: Grid) -> Term:
    try:
        data = _read(table, owner, grid)
    except InputError as error:
        raise InputError(f"the prior of {owner.subject.name}: {error}") from None
    sigma = data.sigma if table.sigma_factor is None else table.sigma_factor * data.sigma
    zeros = np.zeros(len(sigma))
    if not is_traced(sigma):
        _warn_of_unit(table, owner, float(sigma.max()), is_own_unit=data.is_physical or owner.state_unit == "absolute")
    term = Term(zeros, zeros, sigma) if data.is_physical else Term(sigma, zeros, zeros)
    if data.correlations is None:
        for key in table.given("shrinkage", "localisation"):
            raise InputError(f"{table.file} holds only sigmas, so {key} has nothing to weaken. Give a correlation.")
        term = dataclasses.replace(term, seasons=data.seasons)
        return term.with_correlation(table.correlation or owner.spare_correlation)
    if table.correlation:
        raise InputError("a matrix or an ensemble has its own correlations. To weaken them, use localisation.")
    if table.file and owner.spare_correlation:
        message = f"{table.file} holds a matrix, so the entry's correlation has no effect on it. Set it to false."
        warnings.warn(message, InputWarning, stacklevel=2)
    term = dataclasses.replace(
        term, correlations=shrink(data.correlations, 0.0 if table.shrinkage is None else table.shrinkage)
    )
    return term.with_correlation(table.localisation)


def _read(table: FurtherTerm, owner: Owner, grid: Grid) -> GridData:
    stated = {key: np.array(getattr(table, key)) for key in table.given("pressure_pa", "altitude_m")}
    levels = Levels(**stated) if stated else None
    if table.file:
        return from_file(table.file, owner.subject, grid, levels)
    if table.matrix and is_traced(table.matrix) and not levels:
        order = slice(None, None, -1 if grid.is_listed_downward else 1)
        matrix = jnp.array(table.matrix)[order, order]
        sigma = safe_sqrt(matrix.diagonal())
        divisor = jnp.where(sigma > 0, sigma, 1.0)
        return GridData(sigma, is_physical=False, correlations=matrix / divisor / divisor[:, None])
    if table.matrix:
        return from_covariance(Spread("the matrix", np.array(table.matrix), levels), grid)
    paths = [path for path in table.ensemble or () if isinstance(path, str)]
    parts = read_ensemble(paths, owner.subject) if paths else [Spread("the ensemble", np.array(table.ensemble))]
    return from_members([with_levels(part, levels) for part in parts], grid, of_logarithm=owner.state_unit == "log")


def _warn_of_unit(table: FurtherTerm, owner: Owner, largest_sigma: float, *, is_own_unit: bool) -> None:
    ratio = largest_sigma / (owner.size if is_own_unit else 1.0)
    if ratio and not _DOUBTFUL_SIGMAS[0] < ratio < _DOUBTFUL_SIGMAS[1]:
        own_unit = "a volume mixing ratio, not in ppmv" if owner.units == "1" else f"in {owner.units}"
        unit = own_unit if is_own_unit else f"in the entry's unit, {owner.state_unit}"
        warnings.warn(
            f"the {table.given(*DATA_KEYS)[0]} in the covariance of {owner.subject.name} has sigmas of up to "
            f"{ratio:.2g} times the profile. It is read as {unit}. If that is wrong, convert it.",
            InputWarning,
            stacklevel=2,
        )
