"""The few numbers by which a retrieval is judged: its range, resolution, precision and total error."""

import numpy as np
from jaxtyping import Bool, Float

from instruments.analysis.ranges import LEAST_RESPONSE, in_range
from instruments.files.datasets.product import Product, Variable, variable


def merit_variables(level2: Product) -> dict[str, Variable]:
    """The merits of each profile, for each time. They are NaN where it has no range, or its retrieval has failed."""
    variables: dict[str, Variable] = {}
    for name in (
        key.removesuffix("_avkm")
        for key, one in level2.variables.items()
        if key.endswith("_avkm") and len(one.dims) == 3
    ):
        variables |= {f"{name}_{key}": merit for key, merit in _of_profile(level2, name).items()}
    return variables


def _of_profile(level2: Product, name: str) -> dict[str, Variable]:
    response = np.where(level2["status"][:, None] == 0, level2[f"{name}_mr"], np.nan)
    inside = np.array(list(map(_longest_run, in_range(level2, name) & np.isfinite(response))))
    ends_m = np.array(list(map(_ends_m, inside, response, level2[f"{name}_z"])))

    def median_inside(values: Float[np.ndarray, "time level"]) -> list[float]:
        known = [row[levels & np.isfinite(row)] for row, levels in zip(values, inside)]
        return [float(np.median(row)) if row.size else np.nan for row in known]

    words = "of its longest run of levels in range"
    merits = {
        "range_bottom": variable("time", ends_m[:, 0], "m", f"{name}: lower end {words}"),
        "range_top": variable("time", ends_m[:, 1], "m", f"{name}: upper end {words}"),
        "resolution": variable(
            "time", median_inside(level2[f"{name}_fwhm"]), "m", f"{name}: median width of the kernels in its range"
        ),
    }
    unit = level2.variables[f"{name}_x"].attrs["units"]
    is_gas = unit == "1"
    for key, suffix, meaning in [("precision", "eo", "noise error"), ("uncertainty", "error_total", "total error")]:
        if f"{name}_{suffix}" in level2.variables:
            with np.errstate(divide="ignore", invalid="ignore"):
                errors = level2[f"{name}_{suffix}"] / (abs(level2[f"{name}_x"]) if is_gas else 1.0)
            meaning = f"{name}: median {meaning} in its range{', as a share of the profile' * is_gas}"
            merits[key] = variable("time", median_inside(errors), unit, meaning)
    return merits


def _longest_run(is_seen: Bool[np.ndarray, " level"]) -> Bool[np.ndarray, " level"]:
    run_of = np.cumsum(~is_seen)
    return is_seen & (run_of == np.bincount(run_of, is_seen).argmax())


def _ends_m(
    inside: Bool[np.ndarray, " level"], response: Float[np.ndarray, " level"], altitude_m: Float[np.ndarray, " level"]
) -> list[float]:
    """Where the response crosses its limit, between levels. If a misplaced kernel ends the range, its last level."""
    if not inside.any():
        return [np.nan, np.nan]
    ends_m = []
    for last, outward in zip(np.flatnonzero(inside)[[0, -1]], (-1, 1)):
        pair = [last + outward, last]
        is_crossed = 0 <= pair[0] < len(inside) and response[pair[0]] <= LEAST_RESPONSE
        ends_m.append(
            float(np.interp(LEAST_RESPONSE, response[pair], altitude_m[pair]) if is_crossed else altitude_m[last])
        )
    return ends_m
