"""The error budget: G·K_b for every uncertainty from one retrieval, and the reruns that test it."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from instruments.elements.profile import Profile
from instruments.files.joining import joined
from instruments.files.product import Product, Variable, variable
from instruments.forward.model import Model, Observation
from instruments.retrieval.api import Atmospheres, Retrieval, require_attempt
from instruments.retrieval.estimate import Problem, Results
from instruments.retrieval.level2 import level2_of
from instruments.retrieval.prepare import Prepared
from instruments.retrieval.programs import Batching, run
from oem.diagnostics import posterior, standard_deviation
from rtcore.arrays import Array

if TYPE_CHECKING:
    import xarray

_TERMS = {
    "noise": "noise error",
    "interference": "error from the other state elements",
    "parameters": "root sum of squares over the sources",
    "total": "root sum of squares of noise, interference and parameters",
    "smoothing": "its own smoothing error",
    "total_with_smoothing": "root sum of squares of the total and the smoothing error",
    "apriori": "change when the a priori is raised by errors.apriori_change",
}


def error_budget(
    retrieval: Retrieval, level1: Any, atmospheres: Atmospheres = None, *, rerun: bool = False
) -> "xarray.Dataset":
    """Level 2 with `<gas>_error(time, source, <gas>_p)`: the change when a parameter is raised by one sigma.

    With `rerun`, each spectrum is also retrieved again for each raised parameter, which shows how linear it is.
    """
    parts = [
        retrieval._by_engine(prepared, lambda group: _budget_of(group, rerun), "errors", "An error budget")
        for prepared in retrieval._prepared(level1, atmospheres, uncertainties=True)
    ]
    return require_attempt(joined(parts)).to_xarray()


def _gases(model: Model) -> list[Profile]:
    return [element for element in model.retrieved if isinstance(element, Profile) and element.is_gas]


def _raised_apriori(problem: Problem, change: Array) -> Array:
    """[gas, state]: the a priori state with one gas's profile raised, and its covariance held."""
    rows, xa = [], problem.prior.apriori
    for element, span in zip(problem.model.retrieved, problem.prior.spans):
        if isinstance(element, Profile) and element.is_gas:
            rows.append(xa.at[span].add(jnp.log1p(change) if element.unit == "log" else change * xa[span]))
    return jnp.array(rows)


def budget(model: Model, inputs: tuple[Observation, Array]) -> Results:
    observation, change = inputs
    problem = Problem(model, observation)
    done, prior = problem.solve(), problem.prior
    errors = posterior(prior.root, done.at_solution.information)
    size = len(done.x)
    results = problem.results(done, errors, False)
    noise = errors.noise_covariance
    moved = jnp.zeros((size, 0))
    if model.uncertain:
        information = problem.linearise(done.x, with_parameters=True).information
        cross = information[:size, size:]
        if model.fold_uncertainties:  # the gain then belongs to Se + K_b S_b K_bᵀ
            cross = jnp.linalg.solve(information[size:, size:] + jnp.eye(cross.shape[1]), cross.T).T
        moved = -errors.covariance @ cross
        noise = noise - moved @ moved.T if model.fold_uncertainties else noise
    raised = _raised_apriori(problem, change) - prior.apriori
    gases = _gases(model)
    for gas, step in zip(gases, raised):
        span = prior.spans[model.retrieved.index(gas)]
        slope = problem.slope(gas, done.x[span])
        kernel = errors.averaging_kernel[span]
        own = (kernel[:, span] - jnp.eye(len(slope))) @ prior.root[span, span]
        results |= {
            f"{gas.name}_patterns": (slope[:, None] * moved[span]).T,
            f"{gas.name}_error_noise": slope * standard_deviation(noise)[span],
            f"{gas.name}_error_smoothing": slope * jnp.linalg.norm(own, axis=1),
            f"{gas.name}_error_interference": slope * jnp.linalg.norm(kernel.at[:, span].set(0.0) @ prior.root, axis=1),
            f"{gas.name}_error_apriori": slope * (step[span] - kernel @ step),
        }
    return results | {"pattern_counts": jnp.array([own.shape[1] for own in problem.patterns], int)}


def perturbed(model: Model, inputs: tuple[Observation, Array, Array, Array]) -> Results:
    """The gases retrieved with parameters raised by `sigmas`, and the a priori of the `chosen` gas raised."""
    observation, sigmas, change, chosen = inputs
    # The changes are small, so each rerun must end much closer to its solution than a retrieval does.
    problem = Problem(dataclasses.replace(model, tolerance=1e-4 * model.tolerance), observation, sigmas)
    xa = problem.prior.apriori
    done = problem.solve(xa + chosen @ (_raised_apriori(problem, change) - xa))
    spans = dict(zip((element.name for element in model.retrieved), problem.prior.spans))
    profiles = {gas.name: gas.reported(done.x[spans[gas.name]], problem.scene) for gas in _gases(model)}
    return {name: jnp.where(done.status == 0, values, jnp.nan) for name, values in profiles.items()}


def _by_source(patterns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """[time, source, level]. A source of several independent patterns has no sign: they add in quadrature."""
    blocks = np.split(patterns, np.cumsum(counts), axis=1)[:-1]
    sources = [block if block.shape[1] == 1 else np.linalg.norm(block, axis=1, keepdims=True) for block in blocks]
    return np.concatenate([patterns[:, :0], *sources], axis=1)


def _budget_of(group: list[Prepared], rerun: bool) -> Product:
    engine = group[0].engine
    change = np.float64(engine.setup.errors.apriori_change)
    results = run(budget, engine.model, [(own.observation, change) for own in group], Batching())
    product = level2_of(group, engine.setup, results, False)
    counts = results["pattern_counts"][0]
    blank = np.where([own.rejection is None for own in group], 1.0, np.nan)[:, None]
    product.variables["source"] = variable("source", np.array(engine.uncertainties, str), None, "uncertain parameter")
    reruns = _reruns(group, int(counts.sum()), change) if rerun else {}
    for index, gas in enumerate(_gases(engine.model)):
        name = gas.name
        by_level = f"time {gas.name}_p"
        by_source = f"time source {gas.name}_p"
        linear = _by_source(results[f"{name}_patterns"], counts) * blank[:, None]
        terms = {term: results[key] * blank for term in _TERMS if (key := f"{name}_error_{term}") in results}
        terms["parameters"] = np.linalg.norm(linear, axis=1)
        terms["total"] = np.sqrt(terms["noise"] ** 2 + terms["interference"] ** 2 + terms["parameters"] ** 2)
        terms["total_with_smoothing"] = np.hypot(terms["total"], terms["smoothing"])
        own: dict[str, Variable] = {
            "error": variable(by_source, linear, "1", "change for a parameter raised by one sigma")
        }
        own |= {f"error_{term}": variable(by_level, terms[term], "1", meaning) for term, meaning in _TERMS.items()}
        if rerun:
            changes = reruns[name][:, 1:] - reruns[name][:, :1]
            again = _by_source(changes[:, : counts.sum()], counts)
            with np.errstate(invalid="ignore", divide="ignore"):
                mismatch = abs(again - linear).max(axis=2) / abs(again).max(axis=2)
            own |= {
                "error_rerun": variable(by_source, again, "1", "change in a rerun with the parameter raised"),
                "error_apriori_rerun": variable(
                    by_level, changes[:, counts.sum() + index], "1", "change in a rerun with the a priori raised"
                ),
                "nonlinearity": variable(
                    "time source", mismatch, "1", "linear term minus rerun, as a share of its peak"
                ),
            }
        product.variables |= {f"{name}_{key}": values for key, values in own.items()}
    return product


def _reruns(group: list[Prepared], patterns: int, change: float) -> dict[str, np.ndarray]:
    """[time, run, level]: the plain retrieval, then one for each pattern, then one for each gas's a priori."""
    model = group[0].engine.model
    steps = np.eye(1 + patterns + len(_gases(model)))[:, 1:]
    inputs = [(own.observation, step[:patterns], change, step[patterns:]) for own in group for step in steps]
    results = run(perturbed, model, inputs, Batching())
    return {name: values.reshape(len(group), len(steps), -1) for name, values in results.items()}
