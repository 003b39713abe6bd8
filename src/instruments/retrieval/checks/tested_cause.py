"""The cause of a poor fit, from the test of `mesoline diagnose`. It runs only for a fit that has failed."""

import numpy as np

from instruments.execution.batches import one_blas_thread
from instruments.retrieval.diagnosis.evidence import examine, weigh_together
from instruments.retrieval.diagnosis.patterns import own_trials
from instruments.retrieval.diagnosis.ranking import rank_trials
from instruments.retrieval.inputs.preparation import Prepared

_LEAST_SIGMAS = 6.0  # a fit fails only for a fault that is plain to see
_RIVALS_NAMED = 3


def describe_tested_cause(member: Prepared) -> str:
    """Describe the likeliest fault and its cure. The text is empty unless faults explain most of the misfit."""
    trial_set = own_trials(member.planned)
    with one_blas_thread():
        found = examine(member, [trial_set]) if trial_set.trials else None
        if found is None:
            return ""
        evidence, trials = found[1], trial_set.trials
        explanations = weigh_together(evidence, member.geometry.view_count)
        ranking = rank_trials(explanations, trials, lacks_ripple=bool(evidence.layout.lacking_ripples))
    if not ranking.groups:
        return ""
    (best, *rivals), estimates, _ = ranking.groups[0]
    explained = evidence.noise_variance * sum(group.sigmas[0] ** 2 for group in ranking.groups)
    unexplained = (evidence.noise_variance - 1) * evidence.bin_count
    if ranking.groups[0].sigmas[0] < max(_LEAST_SIGMAS, ranking.ripple_sigmas) or explained < unexplained:
        return ""
    trial = trials[best]
    size, error = trial.usual_size * np.array([estimates.size[best], estimates.error[best]])
    others = ", ".join(trials[rival].label for rival in rivals[:_RIVALS_NAMED])
    alike = (
        f" The spectrum cannot tell that from {others}{' and more' * (len(rivals) > _RIVALS_NAMED)}." if rivals else ""
    )
    return (
        f"{trial.words} is likely: the true minus the assumed value is about {trial.describe_size(size)}.{alike} "
        f"To retrieve it, add {trial.cure(size, error)}. `mesoline diagnose` tells more."
    )
