"""A profile of which each view has its own. Level 2 has the result for each view, and for their mean."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from instruments.elements.profile import GasProfile, Profile, ProfileEstimate
from instruments.files.datasets.product import Variable
from instruments.files.profiles.level2 import MEAN_OF_VIEWS
from instruments.forward.element import ElementState, Label, WholeState
from instruments.forward.scene import Scene
from oem.algebra import assign, map_rows
from oem.diagnostics import standard_deviation
from oem.roots import safe_sqrt
from rtcore.arrays import Array, Scalar, namespace, record


@record
class ProfilePerView(Profile):
    """The priors of the views are equal and independent. In the state, the view is the innermost axis."""

    view_of_beam: Float[Array, "beam view"]  # 1 where a beam belongs to a view

    def view_count(self) -> int:
        return self.view_of_beam.shape[1]

    def single(self) -> Profile:
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(Profile)}
        return dataclasses.replace(Profile(**shared), name=f"{self.name}_{MEAN_OF_VIEWS}")

    def to_single(self, views_used: Scalar) -> Float[Array, "level size"]:
        return self._combining(self._is_used(views_used) / views_used)

    def _is_used(self, views_used: Scalar) -> Float[Array, " view"]:
        return (np.arange(self.view_count()) < views_used).astype(float)

    def _combining(self, weights: Float[Array, " view"]) -> Float[Array, "level size"]:
        return namespace(weights).kron(np.eye(len(self.pressure_pa)), weights)

    def reference(self, scene: Scene) -> ElementState:
        return self.single().reference(scene).repeat(self.view_count())

    def term_covariances(self, scene: Scene) -> list[Array]:
        return [namespace(self).kron(term, np.eye(self.view_count())) for term in super().term_covariances(scene)]

    def penalty_rows(self) -> Float[Array, "row size"] | None:
        return None if self.penalty is None else namespace(self).kron(self.penalty, np.eye(self.view_count()))

    def error_patterns(self, scene: Scene) -> Float[Array, "size pattern"]:
        return namespace(self).kron(
            dataclasses.replace(self.single(), name=self.name).error_patterns(scene), np.eye(self.view_count())
        )

    def apply(self, x: ElementState, scene: Scene) -> Scene:
        by_beam = self.view_of_beam @ x.reshape(-1, self.view_count()).T
        after = map_rows(functools.partial(self.single().field_at, scene=scene), by_beam, scene.by_beam(self.field))
        return scene.with_by_beam(self.field, after)

    def output_arrays(self, solution: WholeState, span: slice) -> dict[str, Array]:
        single = self.single()

        def of_views(weights: Array, is_true: Array) -> dict[str, Array]:
            estimate = _estimate(solution, span, self._combining(weights), self._combining(is_true))
            return single.estimate_arrays(estimate, solution)

        each = namespace(solution.x).eye(self.view_count())
        is_used = self._is_used(solution.views_used)
        of_mean = of_views(is_used / solution.views_used, is_used)
        return map_rows(of_views, each, each) | {f"{MEAN_OF_VIEWS}_{key}": values for key, values in of_mean.items()}

    def output_labels(self) -> dict[str, Label]:
        of_each = {key: label._replace(axes=("view", *label.axes)) for key, label in super().output_labels().items()}
        of_mean = {
            f"{MEAN_OF_VIEWS}_{key}": label._replace(meaning=f"{label.meaning}, of the views' mean")
            for key, label in self.single().output_labels().items()
        }
        return of_each | of_mean

    def output_coordinates(self) -> dict[str, Variable]:
        return super().output_coordinates() | self.single().output_coordinates()


@record
class GasPerView(ProfilePerView, GasProfile):
    def alike_in_all_views(self, x: ElementState, apriori: ElementState, views_used: Scalar) -> ElementState:
        return (self.to_single(views_used) @ x).repeat(self.view_count())


def _estimate(
    solution: WholeState, span: slice, combining: Float[Array, "level size"], truth: Float[Array, "level size"]
) -> ProfileEstimate:
    """The estimate of a weighted sum of the views.

    Its kernels are for a common change in the views that `truth` marks.
    """
    errors = solution.posterior
    rows = combining @ errors.averaging_kernel[span]
    from_others = assign(rows.copy(), np.s_[:, span], rows[:, span] * (1 - truth.sum(axis=0))) @ solution.prior_root
    interference = from_others @ from_others.T
    if solution.interference_covariance is not None:  # which covers the other elements, but not the other views
        from_views = from_others[:, span]
        interference = (
            from_views @ from_views.T + combining @ solution.interference_covariance[span, span] @ combining.T
        )
    return ProfileEstimate(
        x=combining @ solution.x[span],
        apriori=combining @ solution.apriori[span],
        prior_sigma=safe_sqrt(((combining @ solution.prior_root[span]) ** 2).sum(axis=1)),
        kernel=rows[:, span] @ truth.T,
        noise_covariance=combining @ errors.noise_covariance[span, span] @ combining.T,
        smoothing_error=standard_deviation(combining @ errors.smoothing_covariance[span, span] @ combining.T),
        interference_error=standard_deviation(interference),
    )
