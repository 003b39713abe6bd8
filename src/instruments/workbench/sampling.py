"""Checking one retrieval's error bars against draws from its exact posterior."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from instruments.elements.per_view import ProfilePerView
from instruments.elements.profile import Profile
from instruments.execution.batches import one_blas_thread
from instruments.files.datasets.product import Product, Variable, variable
from instruments.forward.element import Element
from instruments.pipeline import Problem, Retrieval, posterior_of
from oem import ProblemError
from oem.samples import Samples, inference_tree
from oem.sampling import Effort, combine_samples, sample_around
from rtcore.errors import InputError

if TYPE_CHECKING:
    import xarray

_SIGMAS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])  # the quantiles are those that a Gaussian has here


def sample_posterior(
    retrieval: Retrieval,
    level1: Any,
    index: int = 0,
    *,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 200,
    acceptance: float = 0.9,
    seed: int = 0,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> "xarray.DataTree":
    """Draw from one spectrum's posterior. This needs the extra `sampling`.

    The result holds level 2 with quantiles and diagnostics, and ArviZ's groups `posterior` and `sample_stats`. Bad
    channels and the ripple's covariance stay as the retrieval found them. In a record, the other spectra act as a
    Gaussian prior, and this spectrum's own likelihood is exact.

    Args:
        retrieval: the setup.
        level1: as for `Retrieval.retrieve`.
        index: which spectrum, from 0.
        draws: how many to keep from each chain.
        chains: each starts at its own draw from the Gaussian approximation.
        warmup: the steps in which a chain adapts, and which are not kept.
        acceptance: the share of steps that the warmup aims to accept. Nearer 1, they are shorter, and diverge less.
        seed: of the random numbers.
        progress: is called with the sampler's steps done and to do.
    """
    pipeline = retrieval.pipeline
    pipeline.require_one_instrument()
    if retrieval.setup.solver.fold_uncertainties or retrieval.setup.solver.method == "linear":
        raise InputError(
            'sampling starts from the full retrieval. Remove solver.fold_uncertainties and method = "linear".'
        )
    try:
        effort = Effort(draws=draws, chains=chains, warmup=warmup, acceptance=acceptance, seed=seed)
        posterior = posterior_of(pipeline, level1, index)
        with one_blas_thread():
            samples = sample_around(
                posterior.misfit_function(),
                prior=posterior.prior,
                solution=posterior.solution,
                chi2=posterior.chi2,
                effort=effort,
                progress=progress,
            )
    except ProblemError as error:
        raise InputError(str(error)) from None

    problem, level2 = posterior.problem, posterior.level2
    variables, drawn = dict(level2.variables), {}
    # Under its own name, the dimension would reach the groups, where xarray's own `quantile` could not make it.
    variables["quantile"] = variable("probability", ndtr(_SIGMAS), "1", "share of the posterior below")
    for element, its_samples, span in _reported_elements(problem, samples):
        values, beside = _of_element(element, problem, its_samples, span, level2.variables[f"{element.name}_x"])
        variables |= {f"{element.name}_{suffix}": one for suffix, one in beside.items()}
        drawn[element.name] = values
    grids = {dim: tuple(variables[dim]) for dims, *_ in drawn.values() for dim in dims if dim in variables}
    tree = inference_tree(drawn, samples.statistics, grids)
    verdict = {"sampler": samples.message, "divergences": np.int32(samples.statistics["diverging"].sum())}
    summary = Product(variables, level2.attrs | verdict)
    tree.dataset = (
        pipeline.stamp(summary, "samples", "Draws from the posterior of one retrieval")
        .to_xarray()
        .set_coords("quantile")
    )
    return tree


def _reported_elements(problem: Problem, samples: Samples) -> Iterator[tuple[Element, Samples, slice]]:
    """Yield each element with its samples and its place in them. A profile with `per_view` also yields its mean."""
    for element, span in zip(problem.model.retrieved, problem.prior.spans):
        yield element, samples, span
        if isinstance(element, ProfilePerView):
            to_mean = (
                np.asarray(element.to_single(problem.observation.views_used)) @ np.eye(len(samples.solution))[span]
            )
            yield element.single(), combine_samples(samples, to_mean), slice(None)


def _of_element(
    element: Element, problem: Problem, samples: Samples, span: slice, retrieved: Variable
) -> tuple[tuple[Any, ...], dict[str, Variable]]:
    """Return an element's draws in their reported unit, and the statistics that go beside its retrieved value."""
    dims, shape = retrieved.dims[1:], retrieved.values.shape[1:]
    views, used_views = element.view_count() or 1, int(problem.observation.views_used)
    scene = jax.device_put(problem.scene)
    reported = jax.jit(jnp.vectorize(lambda x: element.reported(x, scene), signature="(n)->(n)"))

    def laid_out(values: Any) -> np.ndarray:
        """Without the views that only fill a scan up."""
        by_view = np.reshape(values, (*np.shape(values)[:-1], -1, views))
        by_view = by_view[..., :used_views] if views == len(problem.observation.zenith_deg) else by_view
        by_view = by_view.swapaxes(-1, -2) if isinstance(element, Profile) else by_view
        return by_view.reshape(*np.shape(values)[:-1], *shape)

    values = laid_out(reported(samples.x[..., span]))
    linear = laid_out(reported(samples.solution[span] + _SIGMAS[:, None] * samples.linear_error[span]))
    along, unit, name = " ".join(dims), retrieved.attrs["units"], element.name
    beside = {
        "quantiles": (f"probability {along}", np.quantile(values, ndtr(_SIGMAS), axis=(0, 1)), unit, "of the draws"),
        "linear_quantiles": (f"probability {along}", linear, unit, "of the Gaussian approximation"),
        "r_hat": (along, laid_out(samples.r_hat[span]), "1", "rank-normalised split R-hat"),
        "ess_bulk": (along, laid_out(samples.ess_bulk[span]), "1", "effective draws for the median"),
        "ess_tail": (along, laid_out(samples.ess_tail[span]), "1", "effective draws for the 5 and 95 % quantiles"),
    }
    described = {
        suffix: variable(axes, array, units, f"{name}: {suffix.replace('_', ' ')}, {meaning}")
        for suffix, (axes, array, units, meaning) in beside.items()
    }
    for suffix in ("quantiles", "linear_quantiles"):
        described[suffix].attrs["coordinates"] = "quantile"
    return (dims, values, {"units": unit}), described
