"""A receiver's polarisation, as the weights of I, Q, U and V in its signal. docs/zeeman.md explains the signs."""

from typing import Annotated, Any

from jaxtyping import Float, Real
from pydantic import BeforeValidator

from instruments.setups.base import Number, canonical
from rtcore.arrays import Array, namespace
from rtcore.errors import suggest

NAMED = {
    "total": [1.0, 0.0, 0.0, 0.0],
    "vertical": [1.0, 1.0, 0.0, 0.0],
    "horizontal": [1.0, -1.0, 0.0, 0.0],
    "plus-45": [1.0, 0.0, 1.0, 0.0],
    "minus-45": [1.0, 0.0, -1.0, 0.0],
    "left-circular": [1.0, 0.0, 0.0, 1.0],
    "right-circular": [1.0, 0.0, 0.0, -1.0],
}


def _check_polarisation(given: Any) -> Any:
    if isinstance(given, str):
        name = canonical(given).replace(" ", "-")
        if name not in NAMED:
            raise ValueError(f"unknown polarisation '{given}'. {suggest(name, NAMED)}")
        return name
    is_numbers = isinstance(given, list) and all(type(weight) in (int, float) for weight in given)
    if not is_numbers or len(given) != 4 or not any(given):
        raise ValueError(f"give four weights, of I, Q, U and V, that are not all 0; or one of {', '.join(NAMED)}.")
    return given


Polarisation = Annotated[list[Number] | str, BeforeValidator(_check_polarisation)]


def rotate_weights(weights: Real[Array, "*beam 4"], angle_deg: Real[Array, "*beam"] | float) -> Float[Array, "*beam 4"]:
    """Return the weights of a receiver that is rotated about its beam, counter-clockwise on the sky."""
    xp = namespace(weights, angle_deg)
    i, q, u, v = xp.moveaxis(weights, -1, 0)
    cosine, sine = xp.cos(2 * xp.radians(angle_deg)), xp.sin(2 * xp.radians(angle_deg))
    return xp.stack([i, cosine * q - sine * u, sine * q + cosine * u, v], axis=-1)
