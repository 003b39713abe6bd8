"""Chosen levels and layers of a profile. A layer's value is the mean over the logarithm of pressure."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from instruments.files.datasets.product import Variable, variable
from instruments.files.profiles.level2 import NOISE_DRAWS
from rtcore.errors import InputError

LAYER = "layer"  # their dimension, and their prefix
LayersPa = Sequence[float | tuple[float, float]]  # each a level, or the bottom and top of a layer
_SAMPLES = 2000
_MOST_LAYERS = 100


@dataclasses.dataclass(frozen=True)
class Layers:
    bounds_pa: Float[np.ndarray, "layer 2"]
    weights: Float[np.ndarray, "level layer"]

    @classmethod
    def of(cls, given_pa: LayersPa, levels_pa: Float[np.ndarray, " level"]) -> "Layers":
        if len(given_pa) > _MOST_LAYERS or any(np.size(one) not in (1, 2) for one in given_pa):
            raise InputError(f"give up to {_MOST_LAYERS} layers, each as one pressure, or as its bottom and its top.")
        bounds_pa = -np.sort(-np.array([np.broadcast_to(one, 2) for one in given_pa], float).reshape(-1, 2))
        order = np.argsort(levels_pa)
        weights = np.zeros((len(levels_pa), len(bounds_pa)))
        for layer, (bottom_pa, top_pa) in enumerate(bounds_pa):
            if not 0.9999 * levels_pa.min() <= top_pa <= bottom_pa <= 1.0001 * levels_pa.max():
                raise InputError(
                    f"{describe_layer(bottom_pa, top_pa)} does not lie within the grid, {levels_pa.max():g} to "
                    f"{levels_pa.min():g} Pa. Give its pressures in Pa."
                )
            samples = np.log(top_pa) + np.log(bottom_pa / top_pa) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
            for level, hat in zip(order, np.eye(len(order))):
                weights[level, layer] = np.interp(samples, np.log(levels_pa[order]), hat).mean()
        weights[weights < 1e-5] = 0.0  # so that a level of the grid needs no value at its neighbour
        return cls(bounds_pa, weights / weights.sum(axis=0))

    def __len__(self) -> int:
        return len(self.bounds_pa)

    def apply(self, values: Float[np.ndarray, "*shape level"]) -> Float[np.ndarray, "*shape layer"]:
        """A layer has no value if one of its levels lacks one."""
        is_known = np.isfinite(values)
        return np.where(~is_known @ (self.weights > 0), np.nan, np.where(is_known, values, 0.0) @ self.weights)

    def appended_to(self, values: Float[np.ndarray, "*shape level"]) -> Float[np.ndarray, "*shape series"]:
        return np.concatenate([values, self.apply(values)], axis=-1)

    def noise(self, covariance: Float[np.ndarray, "time level level"]) -> Float[np.ndarray, "time layer"]:
        half = self.apply(covariance)
        return np.sqrt(np.diagonal(self.apply(half.swapaxes(1, 2)), axis1=1, axis2=2))

    @property
    def variables(self) -> dict[str, Variable]:
        return {
            f"{LAYER}_bottom": variable(LAYER, self.bounds_pa[:, 0], "Pa", "pressure at the layer's bottom"),
            f"{LAYER}_top": variable(LAYER, self.bounds_pa[:, 1], "Pa", "pressure at the layer's top"),
        }

    def of_profiles(self, profiles: dict[str, Variable], name: str) -> dict[str, Variable]:
        """The variables of a profile in level 2, for the layers."""
        variables = self.variables
        for suffix in ("x", "xa", "mr", "z", NOISE_DRAWS):
            if one := profiles.get(f"{name}_{suffix}"):
                attrs = {key: value for key, value in one.attrs.items() if key in ("units", "long_name")}
                variables[f"{LAYER}_{suffix}"] = Variable((*one.dims[:-1], LAYER), self.apply(one.values), attrs)
        if covariance := profiles.get(f"{name}_noise_covariance"):
            noise = self.noise(covariance.values)
            unit = profiles[f"{name}_x"].attrs.get("units", "1")
            variables[f"{LAYER}_eo"] = variable(f"time {LAYER}", noise, unit, "error from noise, one sigma")
        else:  # a draw has no size without it
            variables.pop(f"{LAYER}_{NOISE_DRAWS}", None)
        return variables


def describe_layer(bottom_pa: float, top_pa: float, *, per_pa: float = 1.0, symbol: str = "Pa") -> str:
    ends = dict.fromkeys(f"{per_pa * one_pa:.5g}" for one_pa in (bottom_pa, top_pa))
    return f"{' to '.join(ends)} {symbol}"
