"""The door to the retrieval. Commands, runs, exports and studies reach it only through this package.

These names serve those folders. Users import `Retrieval` from `mesoline`.
"""

from instruments.pipeline.api import Retrieval
from instruments.pipeline.pipeline import Atmospheres, Pipeline, PreparedChunks, require_attempt
from instruments.pipeline.posterior import SpectrumPosterior, posterior_of
from instruments.pipeline.quadratics import LinearisedGroup, PlaceInRecord, linearise_all
from instruments.pipeline.sensitivity import BandSensitivity, sensitivity_of
from instruments.records.batch import Batch, Pairs
from instruments.records.conclusion import Conclusion
from instruments.records.driver import run_record
from instruments.records.store import Store
from instruments.records.summary import count_surveyed
from instruments.records.survey import Survey
from instruments.retrieval.estimation.problem import Problem
from instruments.retrieval.estimation.quadratics import Linear
from instruments.retrieval.groups import Outputs

__all__ = [
    "Atmospheres",
    "BandSensitivity",
    "Batch",
    "Conclusion",
    "Linear",
    "LinearisedGroup",
    "Outputs",
    "Pairs",
    "Pipeline",
    "PlaceInRecord",
    "PreparedChunks",
    "Problem",
    "Retrieval",
    "SpectrumPosterior",
    "Store",
    "Survey",
    "count_surveyed",
    "linearise_all",
    "posterior_of",
    "require_attempt",
    "run_record",
    "sensitivity_of",
]
