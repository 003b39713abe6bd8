"""The statistics of a comparison: of all pairs, of subsets, and against time; for its levels and its layers."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.analysis.averaging import daily_means
from instruments.analysis.layers import Layers
from instruments.analysis.statistics import CorrelatedNoise, difference_statistics, draws_of_size, rms_of_draws
from instruments.analysis.trends.model import Bins, Model
from instruments.files.datasets.product import Variable, variable

SUBSET, INTERVAL = "subset", "interval"  # dimensions


class Paired(NamedTuple):
    ours: Float[np.ndarray, "pair level"]
    reference: Float[np.ndarray, "pair level"]
    unsmoothed: Float[np.ndarray, "pair level"]
    used: Bool[np.ndarray, "pair level"]
    noises: list[CorrelatedNoise]

    def in_layers(self, layers: Layers) -> "Paired":
        """A pair is used in a layer if all its levels are."""
        noises = []
        for noise in self.noises:
            draws = layers.apply(draws_of_size(*noise))
            rms = rms_of_draws(draws)
            noises.append(CorrelatedNoise(np.where(np.isfinite(rms), rms, layers.apply(noise.error)), draws))
        used = np.isfinite(layers.apply(np.where(self.used, 1.0, np.nan)))
        return Paired(
            layers.apply(self.ours), layers.apply(self.reference), layers.apply(self.unsmoothed), used, noises
        )


def describe_differences(
    paired: Paired, dim: str, unit: str, times: np.ndarray | None, subsets: Mapping[str, np.ndarray], prefix: str = ""
) -> dict[str, Variable]:
    variables = difference_statistics(dim, unit=unit, **paired._asdict())
    if times is not None and not np.isnat(times).all():
        variables |= _against_time(paired, dim, unit, times, variables["mean_reference"].values)
    variables = {key if key.startswith(INTERVAL) else prefix + key: one for key, one in variables.items()}
    parts = [difference_statistics(dim, unit=unit, **paired._asdict(), pairs=pairs) for pairs in subsets.values()]
    for key, one in parts[0].items() if parts else ():
        values = np.array([part[key].values for part in parts])
        variables[f"{SUBSET}_{prefix}{key}"] = Variable((SUBSET, dim), values, one.attrs)
    if subsets:
        variables[f"{SUBSET}_name"] = variable(SUBSET, np.array(list(subsets)), None, "subset of the pairs")
    return variables


def _against_time(
    paired: Paired, dim: str, unit: str, times: np.ndarray, mean_reference: Float[np.ndarray, " level"]
) -> dict[str, Variable]:
    days, (ours, references) = daily_means(times, (np.where(paired.used, one, np.nan) for one in paired[:2]))
    differences = ours - references
    model = Model.suited_to(days)
    sampling, groups = Bins.of(days, model.interval)
    by_time, starts = f"{INTERVAL} {dim}", model.interval.starts(sampling.number)
    variables = {
        f"{INTERVAL}_start": variable(
            INTERVAL, starts.astype("datetime64[ns]"), None, "start of the interval, UTC", interval=model.interval.name
        ),
        "difference_in_time": variable(by_time, groups.mean(differences), unit, "mean of the days' mean differences"),
        "reference_in_time": variable(by_time, groups.mean(references), unit, "the same for the other's profiles"),
    }
    fit = model.fit(days, differences)
    slope, error = fit.coefficients[model.of_slopes][0], fit.errors[model.of_slopes][0]
    if np.isnan(slope).all():
        return variables
    with np.errstate(divide="ignore"):
        share = np.nan if unit == "m s-1" else 1 / mean_reference
    return variables | {
        "absolute_drift": variable(dim, slope, unit, "change of the difference in ten years"),
        "absolute_drift_error": variable(dim, error, unit, "its error, one sigma"),
        "absolute_drift_margin": variable(dim, fit.margin_in_errors * error, unit, "half its 95 % interval"),
        "drift": variable(dim, share * slope, "1", "change of the difference in ten years, over the other's mean"),
        "drift_error": variable(dim, abs(share) * error, "1", "its error, one sigma"),
        "drift_margin": variable(dim, abs(share) * fit.margin_in_errors * error, "1", "half its 95 % interval"),
    }
