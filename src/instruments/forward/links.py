"""How the prior links the measurements of a record, in the form that `oem`'s smoother takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from instruments.forward.element import Element, PriorFactors, root_of_prior
from instruments.forward.scene import Scene
from rtcore.arrays import Array, add_up, namespace, record, static


class PriorPart(NamedTuple):
    """The terms of an element's prior that have the same correlation time."""

    element: int  # its place among the retrieved
    terms: tuple[int, ...]


class Whitening(NamedTuple):
    """The map x = xa + root·w. The components of w are independent, and the linked ones come first."""

    root: Float[Array, "*time state whitened"]
    times_s: Float[Array, "*time linked"]
    state_element: Int[Array, "*time state"]
    whitened_element: Int[Array, "*time whitened"]


@record
class Links:
    times_s: Float[Array, " linked_part"]  # infinite for a shared one
    parts: tuple[PriorPart, ...] = static()  # the linked ones first
    slowest_parameters: tuple[int, ...] = static()  # of the linked single numbers, those with the longest time

    @property
    def elements(self) -> list[int]:
        """The indices of the linked elements, with the profiles first. The order is the same throughout a record."""
        return list(dict.fromkeys(part.element for part in self.parts[: len(self.times_s)]))

    def whitening(
        self, elements: Sequence[Element], scenes: Sequence[Scene], factors: Sequence[PriorFactors] = ()
    ) -> Whitening:
        """Each element has its scene, and its `factors` if the priors are scaled."""
        xp = namespace(self)
        terms = [element.term_covariances(scene) for element, scene in zip(elements, scenes, strict=True)]
        sizes = np.array([len(covariances[0]) for covariances in terms])
        state_element = np.repeat(np.arange(len(elements)), sizes)
        of_part = np.array([part.element for part in self.parts])
        roots = []
        for part in self.parts:
            covariance = add_up(terms[part.element][term] for term in part.terms)
            own_factors = factors[part.element] if factors else PriorFactors()
            root = root_of_prior(elements[part.element], covariance, own_factors)
            roots.append(xp.pad(root, ((sizes[: part.element].sum(), sizes[part.element + 1 :].sum()), (0, 0))))
        linked_count = len(self.times_s)
        return Whitening(
            root=xp.hstack(roots),
            times_s=self.times_s[np.repeat(np.arange(linked_count), sizes[of_part[:linked_count]])],
            state_element=state_element,
            whitened_element=np.repeat(of_part, sizes[of_part]),
        )
