"""The variables that only a joint retrieval has, and the prefixes of its instruments."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from instruments.elements.profile import gas_profiles, profiles_among
from instruments.files.datasets.joining import VIEW_DIMENSION
from instruments.files.datasets.product import Variable, variable
from instruments.forward.element import Element
from instruments.forward.joint import JointModel
from instruments.retrieval.estimation.joint import CONTRIBUTION, CONTRIBUTION_DOF, CONTRIBUTION_SHARE
from instruments.retrieval.inputs.preparation import Prepared

_CONTRIBUTIONS = {
    CONTRIBUTION_SHARE: "each instrument's weight, as its share of the variance from noise",
    CONTRIBUTION: "each instrument's part of the measurement response",
    CONTRIBUTION_DOF: "each instrument's part of the degrees of freedom at each level",
}


def with_prefix(variables: Mapping[str, Variable], instrument: str) -> dict[str, Variable]:
    """One instrument's variables, with its name before theirs and before every dimension but `time`."""
    return {
        f"{instrument}_{name}": one._replace(
            dims=tuple(dim if dim == "time" else f"{instrument}_{dim}" for dim in one.dims),
            attrs={key: value for key, value in one.attrs.items() if key != "axis"},
        )
        for name, one in variables.items()
    }


def owner_of(element: Element, member: Prepared) -> str:
    """The name of the instrument whose element this is. It is empty unless the retrieval is joint."""
    model = member.planned.model
    instruments = model.instruments if isinstance(model, JointModel) else ()
    return next((one.name for one in instruments if element.name in one.retrieved_names), "")


def with_own_views(values: Variable, instrument: str) -> Variable:
    """An element's variable, with its instrument's dimension of views."""
    own = f"{instrument}_view"
    attrs = values.attrs | ({VIEW_DIMENSION: own} if "layout" in values.attrs else {})
    return values._replace(dims=tuple(own if dim == "view" else dim for dim in values.dims), attrs=attrs)


def instrument_outcomes(group: Sequence[Prepared], results: Mapping[str, np.ndarray]) -> dict[str, Variable]:
    """Whether each instrument took part, and what it gave to the common profiles."""
    model = cast(JointModel, group[0].planned.model)
    variables = {"instrument_name": variable("instrument", np.array(model.names, str), None, "name of the instrument")}
    for name in model.names:
        rejections = [member.absent.get(name) or member.rejection for member in group]
        status = np.array([one.status if one else 0 for one in rejections], "i4")
        variables[f"{name}_status"] = variable("time", status, None, "0 if its spectrum took part; else as `status`")
        reasons = [str(one or "") for one in rejections]
        variables[f"{name}_reason"] = variable("time", reasons, None, "why its spectrum took no part")
    for profile in (one for one in profiles_among(model.retrieved) if one.name in model.common):
        for suffix, meaning in _CONTRIBUTIONS.items():
            name, dims = f"{profile.name}_{suffix}", f"time instrument {profile.output_axis()}"
            variables[name] = variable(dims, results[name], "1", f"{profile.name}: {meaning}")
    for gas in (one for one in gas_profiles(model.retrieved) if one.name in model.common):
        for name in (f"{instrument}_{gas.name}_line_frequency" for instrument in group[0].parts):
            meaning = f"{gas.name}: the middle of its strongest line in this instrument's band"
            variables[name] = variable("time", results[name], "Hz", meaning)
    return variables
