"""What the survey of a batch tells the other stages. It is stored as JSON beside the batch's arrays."""

import dataclasses
import enum
import json

from pydantic import TypeAdapter

from instruments.records.store import Store


class Role(enum.IntEnum):
    LINKED = 0
    BY_NEIGHBOURS = 1  # it failed, and gets its linked elements from the other measurements
    ALONE = 2  # it is retrieved by itself


@dataclasses.dataclass(frozen=True)
class SharedValue:
    name: str
    unit: str
    place: int  # in the state, as the record orders it


@dataclasses.dataclass(frozen=True)
class StateLayout:
    """A group's state as the record orders it: one block for each element, with the linked elements first."""

    order: list[int]  # for each place in that order, the place in the model's state
    state_block: list[int]  # the block of each place
    whitened_block: list[int]  # the block of each whitened component
    correlation_times_s: list[float]  # of each linked whitened component
    linked_size: int  # the number of places that linked elements fill
    linked_profiles: int  # the number of linked blocks that are profiles
    shared_values: list[SharedValue]
    parameter_time_s: float  # the longest correlation time of a linked single number; 0 if there is none


@dataclasses.dataclass(frozen=True)
class GroupSummary:
    """The summary of those measurements of a batch that share a model."""

    rows: list[int]  # in the batch
    model_identity: str
    observation_layout: list[object]  # with it, `rebuild_tree` makes an `Observation` of the survey's arrays
    link_digests: dict[str, str]  # by linked element: a digest of what gives its state a meaning
    state: StateLayout
    has_exact_jacobian: bool
    pattern_counts: dict[str, int]  # by the label of each uncertain parameter. It is empty unless a budget is wanted.
    gases: list[str]  # the names of the retrieved gas profiles


@dataclasses.dataclass(frozen=True)
class BatchSummary:
    """The summary of a batch. Its first four lists have one item for each measurement."""

    times: list[str]
    sources: list[str]
    checksums: list[int]
    roles: list[Role]
    undated_rows: list[int]  # which need a time, and have none
    rows_without_links: list[int]  # on whose dates the setup links nothing
    groups: list[GroupSummary]

    def save(self, store: Store, batch: str) -> None:
        store.save_text(summary_name(batch), json.dumps(dataclasses.asdict(self)))

    @classmethod
    def load(cls, store: Store, batch: str) -> "BatchSummary":
        return _READER.validate_python(json.loads(store.load_text(summary_name(batch))))


_READER = TypeAdapter(BatchSummary)


def summary_name(batch: str) -> str:
    return f"{batch}.json"


def spectra_name(batch: str, group: int) -> str:
    """The file of a group's reduced spectra, which only the search needs."""
    return f"{batch}-{group}-spectra.npy"


def survey_name(batch: str, group: int) -> str:
    return f"{batch}-{group}.npy"


def linear_name(batch: str, group: int, label: str) -> str:
    return f"{batch}-{group}-{label}.npy"


def count_surveyed(store: Store, batch: str) -> int:
    """Count the measurements of a batch whose survey is finished. Give 0 if it is not."""
    return len(BatchSummary.load(store, batch).times) if store.has(summary_name(batch)) else 0
