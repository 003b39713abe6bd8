"""The error budget of a retrieval."""

from typing import TYPE_CHECKING, Any

from instruments.pipeline import AnyRetrieval, Atmospheres, Outputs, require_attempt

if TYPE_CHECKING:
    import xarray


def error_budget(
    retrieval: AnyRetrieval, level1: Any, atmospheres: Atmospheres = None, *, rerun: bool = False
) -> "xarray.Dataset":
    """Return level 2 with the error of each profile from each source.

    `<profile>_error` [time, source, level] is the change of the profile, in its own unit, when a parameter is raised by
    one sigma. The sources are the setup's `[[uncertainty]]` entries. In a record, each parameter has the same error at
    all times.

    Args:
        retrieval: the setup, as a `Retrieval` or a `JointRetrieval`.
        level1: as for its `retrieve`.
        atmospheres: one for all spectra, or one for each, in place of the setup's.
        rerun: whether to retrieve again with each parameter raised, which shows how linear its effect is.
    """
    outputs = Outputs(spectra=False, budget=True, reruns=rerun)
    return require_attempt(retrieval.pipeline.retrieve(level1, outputs, atmospheres=atmospheres)).to_xarray()
