"""The effects of a diagnosis's faults on a profile, as people read them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from instruments.analysis.units import shown_unit

_LEAST_SHARE_OF_PEAK = 0.1  # at a level with less gas, a per cent means little


class Effects(NamedTuple):
    values: Float[np.ndarray, " fault *level"]
    altitude_m: Float[np.ndarray, " place"]
    symbol: str
    name: str


def profiles_in(diagnosis: Any) -> list[str]:
    return [str(key).removesuffix("_trial_effect") for key in diagnosis if str(key).endswith("_trial_effect")]


def shown_effects(diagnosis: Any, suffix: str, name: str | None = None) -> Effects | None:
    """The effects at the levels in range: in per cent for a gas. None if no profile has any such level."""
    if not (name := name or diagnosis.attrs.get("gas") or next(iter(profiles_in(diagnosis)), None)):
        return None
    x, unit = diagnosis[f"{name}_x"].values, shown_unit(diagnosis, name)
    levels = diagnosis[f"{name}_in_range"].values == 1
    if unit.is_read_in_per_cent:
        levels &= x > _LEAST_SHARE_OF_PEAK * x[levels].max(initial=0.0)
    if not levels.any():
        return None
    scale, symbol = (100 / x[levels], "%") if unit.is_read_in_per_cent else (unit.per_ours, unit.symbol)
    values = scale * diagnosis[f"{name}_{suffix}"].values[:, levels]
    return Effects(values, diagnosis[f"{name}_z"].values[levels], symbol, name)


def largest_effects(diagnosis: Any, suffix: str) -> Effects | None:
    """For each fault, its largest effect and the altitude of that."""
    if (effects := shown_effects(diagnosis, suffix)) is None:
        return None
    levels = abs(effects.values).argmax(axis=1)
    values = effects.values[np.arange(len(levels)), levels]
    return effects._replace(values=values, altitude_m=effects.altitude_m[levels])
