"""The interface of a state element: one part of the state vector, with its prior, its effect and its outputs.

The built-in kinds are in `instruments.elements`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from instruments.atmospheres.places import Place
from instruments.files.datasets.product import Variable
from instruments.forward.scene import Scene
from oem.diagnostics import Posterior
from oem.roots import narrow_root, semidefinite_root
from rtcore.arrays import Array, Scalar, namespace, record, static

ElementState: TypeAlias = Float[Array, " size"]
ElementCovariance: TypeAlias = Float[Array, "size size"]


class WholeState(NamedTuple):
    """A finished retrieval's whole state, from which each element takes its outputs."""

    x: Float[Array, " state"]
    apriori: Float[Array, " state"]
    prior_root: Float[Array, "state state"]
    posterior: Posterior
    noise_error: Float[Array, " state"]
    smoothing_error: Float[Array, " state"]
    scene: Scene  # at the a priori
    altitude_m: Float[Array, " node"]  # of the path's nodes, at the solution
    views_used: Scalar  # the rest only fill the scan up
    # In a record, where other times interfere too: within each element, the smoothing error from the others.
    interference_covariance: Float[Array, "state state"] | None = None


class Label(NamedTuple):
    """How one of an element's outputs is described in level 2."""

    axes: tuple[str, ...]  # the dimensions after time
    units: str
    meaning: str
    attrs: Mapping[str, str] = {}


@record
class Element:
    """A part of the state vector. Subclass it under `@record`, and write `apriori`, `covariance` and `apply` in JAX.

    Attributes:
        name: the prefix of its results in level 2.
        units: a class attribute: the unit of its reported values.
    """

    name: str = static()

    units: ClassVar[str] = "1"

    def apriori(self, scene: Scene) -> ElementState:
        """The a priori state [size].

        Args:
            scene: before any retrieved or uncertain element acts.
        """
        raise NotImplementedError

    def covariance(self, scene: Scene) -> ElementCovariance:
        """The prior covariance [size, size], in the square of the state's unit.

        Args:
            scene: before any retrieved or uncertain element acts.
        """
        raise NotImplementedError

    def apply(self, x: ElementState, scene: Scene) -> Scene:
        """Give the scene as this element changes it at a state.

        Args:
            x: [size] this element's part of the state.
            scene: as the elements before this one left it.
        """
        raise NotImplementedError

    def reported(self, x: ElementState, scene: Scene) -> ElementState:
        """The state as it is written out [size], value by value. By default, the state itself.

        Args:
            x: [size] this element's part of the state.
            scene: before any retrieved or uncertain element acts.
        """
        return x

    def in_range(self, x: ElementState) -> Bool[Array, ""]:
        """Whether the planned grids are accurate at a state. A solution outside that range is flagged.

        Args:
            x: [size] this element's part of the state.
        """
        return np.array(True)

    def view_count(self) -> int | None:
        """The number of views, if each view has its own values. The view is then the innermost axis of the state."""
        return None

    def unit_name(self) -> str:
        """The unit of the reported values. By default, `units`."""
        return self.units

    def time_correlation_s(self) -> float:
        """The correlation time, as in a setup.

        With 0, each measurement has its own state. With `math.inf`, all share one.
        """
        return 0.0

    # The rest lets a built-in kind differ from a plain vector. It is not part of the public interface.

    @property
    def is_built_in(self) -> bool:
        """Whether its methods take NumPy's arrays as well as JAX's."""
        return type(self).__module__.startswith("instruments.")

    @property
    def reports_its_state(self) -> bool:
        """Whether its reported values are the state itself."""
        return type(self).reported is Element.reported

    def without_prior(self) -> Self:
        """The element without its prior.

        The compiled physics takes this, so that another prior needs no new program.
        """
        return self

    @property
    def needs_like_views(self) -> bool:
        """Whether a retrieval must take its Jacobians at every element's `alike_in_all_views`."""
        return False

    def changed_lines(self) -> Bool[Array, " line"] | bool:
        """A mask of the absorber's lines whose parameters the element changes. Only built-in kinds are asked for it."""
        return False

    def alike_in_all_views(self, x: ElementState, apriori: ElementState, views_used: Scalar) -> ElementState:
        """A state near `x` at which the element has the same effect on the lines of opposed views."""
        return x

    def reported_slope(self, x: ElementState, scene: Scene) -> ElementState:
        """The change of each reported value with its state."""
        if self.reports_its_state:
            return np.ones(len(x))
        return jax.jvp(lambda state: self.reported(state, scene), (x,), (jnp.ones_like(x),))[1]

    def term_covariances(self, scene: Scene) -> list[Array]:
        """The terms that add up to its covariance. Each may have its own correlation in time."""
        return [call_element(self, "covariance", scene)]

    def error_patterns(self, scene: Scene) -> Float[Array, "size pattern"]:
        """The independent errors of the element when it is an uncertainty, with one in each column."""
        return root_of_prior(self, self.covariance(scene))

    def square_root(self, covariance: ElementCovariance) -> ElementCovariance:
        """A square root of a covariance of its prior."""
        return semidefinite_root(covariance)

    def penalty_rows(self) -> Float[Array, "row size"] | None:
        """An operator R, if |R (x − xa)|² is added to its prior."""
        return None

    def is_undetermined(self, error: ElementState) -> Bool[Array, ""]:
        """Whether it has no prior in a direction that these posterior errors show to be unmeasured."""
        return np.array(False)

    def sigma_factors(self, place: Place) -> dict[str, Array]:
        """Its part of `Scene.sigma_factors`."""
        return {}

    def output_arrays(self, solution: WholeState, span: slice) -> dict[str, Array]:
        """The element's results, by the suffix of their names. `span` is its place in the state."""
        slope = abs(call_element(self, "reported_slope", solution.x[span], solution.scene))
        return {
            "x": call_element(self, "reported", solution.x[span], solution.scene),
            "xa": call_element(self, "reported", solution.apriori[span], solution.scene),
            "eo": slope * solution.noise_error[span],
            "es": slope * solution.smoothing_error[span],
        }

    def output_axis(self) -> str:
        """The name of the dimension along its state."""
        return f"{self.name}_grid"

    def output_labels(self) -> dict[str, Label]:
        """A label for each of `output_arrays`."""
        axes, units = (self.output_axis(),), self.unit_name() or "1"
        return {
            "x": Label(axes, units, "retrieved value"),
            "xa": Label(axes, units, "a priori value"),
            "eo": Label(axes, units, "noise error, one sigma"),
            "es": Label(axes, units, "smoothing error over the whole state, one sigma"),
        }

    def output_coordinates(self) -> dict[str, Variable]:
        """The coordinates of the element's outputs."""
        return {}

    def fittable_factors(self) -> tuple[str, ...]:
        """What `mesoline fit` may scale in its prior: any of "sigma", "length" and "strength"."""
        return ()

    def with_length_factor(self, factor: Scalar) -> Self:
        """The element with its correlation lengths scaled."""
        return self


def call_element(element: Element, method: str, *arguments: Any) -> Any:
    """Call a method of an element. A user's own is written in JAX, so for NumPy arrays it is compiled."""
    if element.is_built_in or namespace(arguments) is not np:
        return getattr(element, method)(*arguments)
    with jax.core.eval_context():  # even while JAX traces the caller
        return jax.device_get(_compiled_call(element, method, *arguments))


_compiled_call = jax.jit(lambda element, method, *arguments: getattr(element, method)(*arguments), static_argnums=1)


class PriorFactors(NamedTuple):
    """Factors on an element's prior, as `mesoline fit` tries them."""

    sigma: Scalar = 1.0
    strength: Scalar = 1.0  # of its penalty


def root_of_prior(
    element: Element,
    covariance: ElementCovariance,
    factors: PriorFactors = PriorFactors(),  # noqa: B008
) -> ElementCovariance:
    """A square root of a covariance of an element's prior, narrowed by any penalty."""
    root, penalty = factors.sigma * element.square_root(covariance), element.penalty_rows()
    return root if penalty is None else narrow_root(root, factors.strength * penalty)


def apply_elements(scene: Scene, elements: Sequence[Element], states: Sequence[Array]) -> Scene:
    """Let each element act on the scene at its state, one after another."""
    for element, x in zip(elements, states, strict=True):
        scene = call_element(element, "apply", x, scene)
    return scene


def apply_at_apriori(scene: Scene, elements: Sequence[Element]) -> Scene:
    return apply_elements(scene, elements, [call_element(element, "apriori", scene) for element in elements])
