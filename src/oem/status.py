"""How an iteration ended, as a code that passes through JAX, and in words."""

import enum
from typing import Any

import numpy as np


class Status(enum.IntEnum):
    """How an iteration ended. Only `CONVERGED` is a success; `explanation` gives the cause and cure of the rest."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    NOT_FINITE = 2
    SINGULAR = 3
    STALLED = 4
    INVALID_COVARIANCE = 5
    NO_MEASUREMENT = 6

    @property
    def explanation(self) -> str:
        """The status in words."""
        return _EXPLANATIONS[self]

    def explanation_for(self, method: str) -> str:
        """The status in words, without the advice to use the method that was used.

        Args:
            method: the solver's, such as "levenberg-marquardt".
        """
        return _WHEN_DAMPED.get(self, self.explanation) if method == "levenberg-marquardt" else self.explanation


def explain(status: Any, method: str) -> Any:
    """A status in words. An array of them gives an array of strings."""
    codes = np.asarray(status)
    words = [Status(code).explanation_for(method) for code in codes.ravel().tolist()]
    return np.array(words, object).reshape(codes.shape) if codes.ndim else words[0]


_EXPLANATIONS = {
    Status.CONVERGED: "converged.",
    Status.MAX_ITERATIONS: "did not converge in the iterations allowed. Allow more, or use Levenberg-Marquardt.",
    Status.NOT_FINITE: "the measurement, the model or its Jacobian is not finite. Use Levenberg-Marquardt or a "
    "transform that keeps the state in range, and mask missing values.",
    Status.SINGULAR: "a direction of the state is not measured and its prior is flat, or too wide for float64; or "
    "the noise is as small as rounding. Narrow that prior, add a penalty, or correct the noise.",
    Status.STALLED: "no damped step lowered the cost. Check that the Jacobian belongs to the model.",
    Status.INVALID_COVARIANCE: "a covariance is not symmetric and positive definite (a prior: semi-definite), or the "
    "bounds leave no state that the prior allows. Correct them.",
    Status.NO_MEASUREMENT: "every measurement is masked.",
}
_WHEN_DAMPED = {
    Status.MAX_ITERATIONS: "did not converge in the iterations allowed. Allow more, or start closer to the solution.",
    Status.NOT_FINITE: "the measurement, the model or its Jacobian is not finite. Use a transform that keeps the "
    "state in range, and mask missing values.",
}
