"""Rays through a spherical atmosphere, as quadrature weights.

The atmosphere is sampled at nodes: the two ends and the middle of each segment. Within a segment, absorption and
source are parabolas in μ = n·r. With a = μ sin θ the ray's invariant and u = μ cos θ, the path element is
ds = du · dr/dμ, which has no singularity at the tangent point, with or without refraction.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from rtcore.arrays import Array, Elementwise, Scalar, add_up, computed_once, count_below, namespace, record, static
from rtcore.constants import COSMIC_BACKGROUND_K, EARTH_RADIUS_M
from rtcore.support.display import describe_fields

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_ALONG = (np.array([[0.0], [0.5]]) + (_GAUSS_NODES + 1) / 4)[..., None, None]  # [half, Gauss point, 1, 1]
_WEIGHT = (_GAUSS_WEIGHTS / 4)[:, None, None]
# Two slabs with these weighted means of the source emit like the true segment, to fourth order.
_SOURCE_WEIGHT = np.stack([_WEIGHT * (3 - 4 * _ALONG), _WEIGHT * (4 * _ALONG - 1)])
# A ray that dips under the lowest level by up to a metre touches it, and does not end there.
_GRAZING_U_M = (2 * EARTH_RADIUS_M * 1.001) ** 0.5
_EASED_M = 10.0
_EMPTY_M = 1e-6  # a thinner segment only repeats the last node, to pad the path
_EASED_U_M = (2 * EARTH_RADIUS_M * _EASED_M) ** 0.5


@record
class Observer:
    """A sensor's place and pencil beams, and what the beams end on.

    Attributes:
        altitude_m: the sensor's altitude.
        zenith_deg: [beam] zenith angles; above 90° a beam looks down. `spectrum_k` also takes one number.
        background_k: the temperature of space.
        surface_altitude_m: the ground. It never lies below the lowest level.
        surface_emissivity: from 0 to 1. The ground reflects the rest like a mirror.
        surface_temperature_k: by default, that of the air at the ground.
        refraction: whether rays bend.
        in_space: True promises that the sensor is above the atmosphere. That only saves work.
        may_look_down: False promises that no beam does. That only saves work.
        azimuth_deg: [beam] or one number: where each beam looks, clockwise from north. A wind and a field need it.
        latitude_deg: if given, a ray's azimuth turns along its great circle, so that its two halves differ. This
            latitude and the azimuth then hold at the ray's lowest point: the sensor, or a limb view's tangent point.
        polarisation: [beam, 4] or [4]: the weights of I, Q, U and V in what each beam sees. By default, I alone.
    """

    altitude_m: Scalar
    zenith_deg: Real[Array, " beam"] | float
    background_k: Scalar = COSMIC_BACKGROUND_K
    surface_altitude_m: Scalar = -np.inf
    surface_emissivity: Scalar = 1.0
    surface_temperature_k: Scalar | None = None
    refraction: bool = static(default=False)
    in_space: bool = static(default=False)
    may_look_down: bool = static(default=True)
    azimuth_deg: Real[Array, " beam"] | float | None = None
    latitude_deg: Scalar | None = None
    polarisation: Real[Array, "*#beam 4"] | None = None

    __repr__ = describe_fields

    @property
    def halves_differ(self) -> bool:
        """Whether a ray may meet another wind before its lowest point than after it."""
        return self.may_look_down and self.latitude_deg is not None


@record
class RayBranch:
    """A ray from its lowest point upward, as weights for each half of a segment and each of its three nodes."""

    length_m: Float[Array, "2 3 segment beam"]
    source_weight: Float[Array, "2 3 segment beam"]
    zenith_rad: Float[Array, "2 segment beam"]  # the ray's own, in the middle of each half


@record
class Rays:
    outward: RayBranch  # from the lowest point to space
    inward: RayBranch | None  # from the lowest point to the sensor, where that differs from `outward`
    grounded: Bool[Array, " beam"]
    lowest_altitude_m: Float[Array, " beam"]  # the top of the atmosphere for a ray that passes above it


def zenith_for_tangent_deg(observer_altitude_m: Elementwise, tangent_altitude_m: Elementwise) -> Any:
    """The zenith angle, in degrees, of the straight line that touches an altitude. The arguments broadcast together.

    Args:
        observer_altitude_m: the sensor's altitude.
        tangent_altitude_m: the lowest altitudes of the lines, none above the sensor.
    """
    xp = namespace(observer_altitude_m, tangent_altitude_m)
    return 180 - xp.degrees(xp.arcsin((EARTH_RADIUS_M + tangent_altitude_m) / (EARTH_RADIUS_M + observer_altitude_m)))


def segment_nodes(values: Float[Array, " node *rest"]) -> tuple[Float[Array, " segment *rest"], ...]:
    """The lower, middle and upper node of each segment."""
    return values[:-1:2], values[1::2], values[2::2]


class Course(NamedTuple):
    """The few numbers that decide the weights of the rays. A segment's weights need only its own three nodes."""

    of_nodes: tuple[Real[Array, "*change node"], ...]  # the altitudes, and the heights if the rays bend
    of_beams: tuple[Float[Array, "*change beam"], ...]  # the invariant, and u at the lowest point and any inward end


class _Sensor(NamedTuple):
    """One point of each ray. Differences from it keep the digits that the invariant alone would lose."""

    height_m: Scalar
    u_m: Float[Array, " beam"]
    invariant_m: Float[Array, " beam"]

    def u_at(self, level_m: Array | float, invariant_m: Array) -> Array:
        xp = namespace(self, level_m, invariant_m)
        square = self.u_m**2 + (self.invariant_m - invariant_m) * (self.invariant_m + invariant_m)
        square = square + (level_m - self.height_m) * (level_m + self.height_m + 2 * EARTH_RADIUS_M)
        return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)


class AimedRays(NamedTuple):
    """Rays whose weights are still to be computed."""

    course: Course
    sensor: _Sensor
    grounded: Bool[Array, " beam"]

    def along(self, course: Course) -> Rays:
        """The rays along their own course, or along one that is changed for a derivative."""
        xp, altitude_m, height_m = namespace(self, course), course.of_nodes[0], course.of_nodes[-1]
        invariant_m, lowest_u, *inward_stop_u = computed_once(course.of_beams)
        upper_u = _ease_edges(self.sensor.u_at(height_m[2::2, None], invariant_m))
        edge_u = xp.maximum(xp.concatenate([xp.zeros_like(upper_u[:1]), upper_u]), lowest_u)
        inward = [_branch(xp.minimum(edge_u, stop_u), invariant_m, height_m, altitude_m) for stop_u in inward_stop_u]
        lowest_m = xp.minimum(xp.sqrt(lowest_u**2 + invariant_m**2) - EARTH_RADIUS_M, height_m[-1])
        return Rays(
            outward=_branch(edge_u, invariant_m, height_m, altitude_m),
            inward=inward[0] if inward else None,
            grounded=self.grounded,
            lowest_altitude_m=_between_nodes(lowest_m, height_m, altitude_m),
        )


def trace(
    observer: Observer, altitude_m: Real[Array, " node"], refractivity: Float[Array, " node"] | None = None
) -> Rays:
    """Follow each beam through nodes at `altitude_m`, where n − 1 is `refractivity` (None: straight rays)."""
    aimed = aim(observer, altitude_m, refractivity)
    return aimed.along(aimed.course)


def aim(observer: Observer, altitude_m: Real[Array, " node"], refractivity: Float[Array, " node"] | None) -> AimedRays:
    xp = namespace(observer, altitude_m, refractivity)
    # Heights are μ − R, which keeps millimetres that μ itself would lose in differences.
    height_m = altitude_m if refractivity is None else altitude_m + refractivity * (EARTH_RADIUS_M + altitude_m)

    def height_at(level_m: Array | float) -> Array | float:
        if refractivity is None:
            return level_m
        return xp.where(level_m > altitude_m[-1], level_m, _between_nodes(level_m, altitude_m, height_m))

    sensor_m, zenith = height_at(observer.altitude_m), xp.radians(observer.zenith_deg)
    radius_m = EARTH_RADIUS_M + sensor_m
    sensor = computed_once(_Sensor(sensor_m, u_m=radius_m * xp.cos(zenith), invariant_m=radius_m * xp.sin(zenith)))
    ground_u = sensor.u_at(height_at(xp.maximum(observer.surface_altitude_m, altitude_m[0])), sensor.invariant_m)
    ground_u = xp.where(ground_u > _GRAZING_U_M, ground_u, 0.0)
    down = sensor.u_m < 0
    lowest_u = xp.where(down, ground_u, sensor.u_m)
    has_inward_branch = observer.halves_differ or (observer.may_look_down and not observer.in_space)
    inward_stop_u = [xp.where(down, -sensor.u_m, lowest_u)] if has_inward_branch else []
    course = Course(
        of_nodes=(altitude_m,) if refractivity is None else (altitude_m, height_m),
        of_beams=(sensor.invariant_m, lowest_u, *inward_stop_u),
    )
    return AimedRays(course, sensor, grounded=down & (ground_u > 0))


def horizontal_direction(
    observer: Observer, altitude_m: Real[Array, " node"], refractivity: Float[Array, " node"] | None
) -> tuple[Float[Array, "half beam node"], Float[Array, "half beam node"]]:
    """The eastward and northward parts of each ray's direction, away from the sensor. The outward half comes first."""
    xp = namespace(observer, altitude_m, refractivity)
    radius_m, sensor_radius_m = EARTH_RADIUS_M + altitude_m, EARTH_RADIUS_M + observer.altitude_m
    if refractivity is not None:
        radius_m = radius_m * (1 + refractivity)
        sensor_radius_m = sensor_radius_m * (1 + xp.interp(observer.altitude_m, altitude_m, refractivity, right=0.0))
    zenith, azimuth = (xp.radians(xp.reshape(deg, (1, -1, 1))) for deg in (observer.zenith_deg, observer.azimuth_deg))
    invariant_m = sensor_radius_m * xp.sin(zenith)
    sine = invariant_m / radius_m  # above 1 under a tangent point, where it only continues a segment's parabola
    if observer.latitude_deg is None:
        return sine * xp.sin(azimuth), sine * xp.cos(azimuth)

    def own_zenith(sine: Array) -> Array:
        return xp.where(sine < 1, xp.arcsin(xp.where(sine < 1, sine, 0.0)), np.pi / 2)

    at_lowest = xp.where(zenith > np.pi / 2, own_zenith(invariant_m / radius_m[0]), zenith)
    sides = np.array([1.0, -1.0] if observer.halves_differ else [1.0])[:, None, None]
    arc = sides * (at_lowest - own_zenith(sine))
    latitude = xp.radians(observer.latitude_deg)
    east = xp.cos(latitude) * xp.sin(azimuth)  # times the cosine of the latitude there, as is the next
    north = xp.cos(latitude) * xp.cos(azimuth) * xp.cos(arc) - xp.sin(latitude) * xp.sin(arc)
    return sine * east / xp.hypot(east, north), sine * north / xp.hypot(east, north)


def _ease_edges(edge_u: Float[Array, "edge beam"]) -> Float[Array, "edge beam"]:
    """Move the edges that lie just above the tangent point towards it.

    There, u is the square root of the height, so its slope has no limit. That would magnify the tiny error of the
    quadrature in the derivative by the angle. The segment above reaches down instead. So close to their common node,
    the two segments agree.
    """
    share = edge_u / _EASED_U_M
    return namespace(edge_u).where(share < 1, edge_u * share**2 * (3 - 2 * share), edge_u)


def _between_nodes(at: Real[Array, "*point"] | float, nodes: Real[Array, " node"], values: Real[Array, " node"]) -> Any:
    """Interpolate with the parabola of each segment. The result has the shape of `at`."""
    xp = namespace(at, nodes, values)
    nodes, values = xp.asarray(nodes), xp.asarray(values)
    last = xp.sum(abs(xp.diff(nodes[::2])) > _EMPTY_M) - 1
    first = 2 * xp.clip(count_below(nodes[::2], at) - 1, 0, last)
    weights = _parabola_weights(at, *(nodes[first + k] for k in range(3)))
    return sum(weight * values[first + k] for k, weight in enumerate(weights))


def _parabola_weights(at: Any, low: Any, middle: Any, high: Any) -> tuple[Array, Array, Array]:
    upper = (at - low) * (at - middle) * (1 / ((high - low) * (high - middle)))
    lower = (at - middle) * (at - high) * (1 / ((low - middle) * (low - high)))
    return lower, 1 - lower - upper, upper


def _branch(
    edge_u: Float[Array, "edge beam"],
    invariant_m: Float[Array, " beam"],
    height_m: Real[Array, " node"],
    altitude_m: Real[Array, " node"],
) -> RayBranch:
    xp = namespace(edge_u, invariant_m, height_m, altitude_m)
    edge_u, invariant_m = computed_once((edge_u, invariant_m))
    low, middle, high = computed_once(segment_nodes(height_m[:, None]))
    z_low, z_middle, z_high = computed_once(segment_nodes(altitude_m[:, None]))
    is_empty = xp.abs(z_high - z_low) < _EMPTY_M
    middle, high = middle + is_empty, high + 2 * is_empty  # any thickness will do, since no ray enters
    span_u = xp.where(is_empty, 0.0, edge_u[1:] - edge_u[:-1])
    at = xp.sqrt((edge_u[:-1] + _ALONG * span_u) ** 2 + invariant_m**2) - EARTH_RADIUS_M
    # The clip moves only the points of segments that the ray never enters.
    at = xp.clip(at, low - 2 * _EASED_M, high + 2 * _EASED_M)
    span_u = xp.where((middle > low) & (high > middle) | (span_u == 0), span_u, xp.nan)  # a duct has no such ray
    thickness, above_middle = high - low, computed_once(at - middle)
    node_places = (xp.stack([low, middle, high]) - middle) / thickness

    # The stretch dr/dμ is a straight line within the segment.
    lower_slope, upper_slope = (z_middle - z_low) / (middle - low), (z_high - z_middle) / (high - middle)
    stretch_change = 2 * (upper_slope - lower_slope)
    middle_stretch = lower_slope - stretch_change * node_places[0] / 2
    in_own_half = [(_WEIGHT[None, point], above_middle[:, point]) for point in range(3)]
    plain = _moments(in_own_half, thickness, count=4)
    of_length = [middle_stretch * plain[power] + stretch_change * plain[power + 1] for power in range(3)]

    in_both_halves = [(_SOURCE_WEIGHT[:, *point], above_middle[point]) for point in np.ndindex(2, 3)]
    return RayBranch(
        length_m=_sum_parabolas(node_places, of_length) * span_u,
        source_weight=_sum_parabolas(node_places, _moments(in_both_halves, thickness, count=3)),
        zenith_rad=xp.arctan2(invariant_m, edge_u[:-1] + _ALONG[:, 1] * span_u),
    )


def _moments(points: list[tuple[np.ndarray, Array]], thickness: Array, count: int) -> list[Array]:
    """Sum the first powers of the Gauss points' places. Each point is a weight and a height above the middle node.

    A place is such a height as a share of the segment's thickness.
    """
    sums = {power: add_up(weight * height**power for weight, height in points) for power in range(1, count)}
    of_places = computed_once([total / thickness**power for power, total in sums.items()])
    return [add_up(weight for weight, _ in points), *of_places]


def _sum_parabolas(node_places: Float[Array, "3 segment 1"], moments: list[Array]) -> Float[Array, "2 3 segment beam"]:
    """For each node, sum the parabola that is 1 there and 0 at the other two, over the points of these moments."""
    one, other = (namespace(node_places).roll(node_places, shift, axis=0) for shift in (1, 2))
    scale = computed_once(1 / ((node_places - one) * (node_places - other)))
    zeroth, first, second = (moment[:, None] for moment in moments)
    return (second - (one + other) * first + one * other * zeroth) * scale
