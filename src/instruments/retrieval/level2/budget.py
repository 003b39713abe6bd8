"""The variables of an error budget."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from instruments.elements.profile import GasProfile, Profile, gas_profiles, profiles_among
from instruments.files.datasets.product import Variable, variable
from instruments.forward.element import Element

_TERMS = {
    "noise": "noise error",
    "ripple": "error from the retrieved ripple",
    "interference": "error from the other state elements",
    "parameters": "root sum of squares over the sources",
    "total": "root sum of squares of noise, ripple, interference and parameters",
    "smoothing": "its own smoothing error",
    "total_with_smoothing": "root sum of squares of the total and the smoothing error",
    "apriori": "change when the a priori is raised by errors.apriori_change",
}


def budget_variables(
    retrieved: Sequence[Element], results: Mapping[str, np.ndarray], pattern_counts: Mapping[str, int]
) -> dict[str, Variable]:
    """Label the budget of each profile that `results` hold. `pattern_counts` has the sources, by their labels.

    Reruns come in this order: the plain retrieval, one for each pattern, and one for each gas's a priori.
    """
    variables = {"source": variable("source", np.array(list(pattern_counts), str), None, "uncertain parameter")}
    counts, gases = list(pattern_counts.values()), gas_profiles(retrieved)
    for profile in profiles_among(retrieved):
        single = profile.single()
        linear = _sum_by_source(results[f"{single.name}_patterns"], counts)
        terms = {term: results[key] for term in _TERMS if (key := f"{single.name}_error_{term}") in results}
        of_profile = _linear_variables(single, linear, terms)
        if (reruns := results.get(f"{single.name}_reruns")) is not None:
            of_parameters, of_gases = np.split(reruns[:, 1:] - reruns[:, :1], [sum(counts)], axis=1)
            of_apriori = of_gases[:, gases.index(profile)] if isinstance(profile, GasProfile) else None
            of_profile |= _rerun_variables(single, linear, _sum_by_source(of_parameters, counts), of_apriori)
        variables |= {f"{single.name}_{key}": values for key, values in of_profile.items()}
    return variables


def _sum_by_source(
    patterns: Float[np.ndarray, "time pattern level"], counts: Sequence[int]
) -> Float[np.ndarray, "time source level"]:
    """Add the independent patterns of each source in quadrature. A source with several patterns thus has no sign."""
    blocks = np.split(patterns, np.cumsum(counts, dtype=int), axis=1)[:-1]
    sources = [block if block.shape[1] == 1 else np.linalg.norm(block, axis=1, keepdims=True) for block in blocks]
    return np.concatenate([patterns[:, :0], *sources], axis=1)


def _linear_variables(
    profile: Profile,
    by_source: Float[np.ndarray, "time source level"],
    terms: dict[str, Float[np.ndarray, "time level"]],
) -> dict[str, Variable]:
    axis, unit = profile.output_axis(), profile.unit_name()
    parameters = np.linalg.norm(by_source, axis=1)
    total = np.sqrt(terms["noise"] ** 2 + terms.get("ripple", 0.0) ** 2 + terms["interference"] ** 2 + parameters**2)
    terms = terms | {
        "parameters": parameters,
        "total": total,
        "total_with_smoothing": np.hypot(total, terms["smoothing"]),
    }
    return {
        "error": variable(f"time source {axis}", by_source, unit, "change for a parameter raised by one sigma"),
        **{f"error_{term}": variable(f"time {axis}", values, unit, _TERMS[term]) for term, values in terms.items()},
    }


def _rerun_variables(
    profile: Profile,
    linear: Float[np.ndarray, "time source level"],
    by_source: Float[np.ndarray, "time source level"],
    by_apriori: Float[np.ndarray, "time level"] | None,
) -> dict[str, Variable]:
    with np.errstate(invalid="ignore", divide="ignore"):
        mismatch = abs(by_source - linear).max(axis=2) / abs(by_source).max(axis=2)
    axis, unit = profile.output_axis(), profile.unit_name()
    of_apriori = variable(f"time {axis}", by_apriori, unit, "change in a rerun with the a priori raised")
    return ({} if by_apriori is None else {"error_apriori_rerun": of_apriori}) | {
        "error_rerun": variable(f"time source {axis}", by_source, unit, "change in a rerun with the parameter raised"),
        "nonlinearity": variable("time source", mismatch, "1", "linear term minus rerun, as a share of its peak"),
    }
