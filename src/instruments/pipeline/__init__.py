"""The door to the retrieval. Commands, runs, exports and studies reach it only through this package.

These names serve those folders. Users import `Retrieval` from `mesoline`.
"""

from instruments.pipeline.api import Retrieval
from instruments.pipeline.examination import (
    EXAMINED,
    LOG_OPACITY_EFFECT,
    LOG_OPACITY_RATIO,
    Examination,
    examine_spectra,
)
from instruments.pipeline.joint import AnyRetrieval, JointRetrieval
from instruments.pipeline.joint_pipeline import JointPipeline, Paired
from instruments.pipeline.pipeline import Atmospheres, Pipeline, PreparedChunks, require_attempt
from instruments.pipeline.posterior import SpectrumPosterior, posterior_of
from instruments.pipeline.quadratics import LinearisedGroup, PlaceInRecord, linearise_all
from instruments.pipeline.sensitivity import BandSensitivity, sensitivity_of
from instruments.records.batch import Batch, Pairs
from instruments.records.conclusion import Conclusion, NeighbourhoodUses
from instruments.records.driver import run_record
from instruments.records.store import Store
from instruments.records.summary import count_surveyed
from instruments.records.survey import Survey
from instruments.retrieval.diagnosis.ranking import LEAST_SIGMAS, Ranking, rank_trials
from instruments.retrieval.diagnosis.trials import Trial, retrieving
from instruments.retrieval.estimation.diagnostics import variable_name
from instruments.retrieval.estimation.problem import Problem
from instruments.retrieval.estimation.quadratics import Linear
from instruments.retrieval.groups import Outputs

__all__ = [
    "EXAMINED",
    "LEAST_SIGMAS",
    "LOG_OPACITY_EFFECT",
    "LOG_OPACITY_RATIO",
    "AnyRetrieval",
    "Atmospheres",
    "BandSensitivity",
    "Batch",
    "Conclusion",
    "Examination",
    "JointPipeline",
    "JointRetrieval",
    "Linear",
    "LinearisedGroup",
    "NeighbourhoodUses",
    "Outputs",
    "Paired",
    "Pairs",
    "Pipeline",
    "PlaceInRecord",
    "PreparedChunks",
    "Problem",
    "Ranking",
    "Retrieval",
    "SpectrumPosterior",
    "Store",
    "Survey",
    "Trial",
    "count_surveyed",
    "examine_spectra",
    "linearise_all",
    "posterior_of",
    "rank_trials",
    "require_attempt",
    "retrieving",
    "run_record",
    "sensitivity_of",
    "variable_name",
]
