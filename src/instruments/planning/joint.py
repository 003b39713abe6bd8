"""Joining the planned models of several instruments into one."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from instruments.elements.baseline import Baseline
from instruments.elements.common import check_common, joint_solver
from instruments.elements.profile import Profile
from instruments.elements.setup import PlacedEntry, Setup
from instruments.forward.element import Element
from instruments.forward.joint import Instrument, JointModel, joint_band
from instruments.planning.links import links_of
from instruments.planning.planned import PlannedModel
from instruments.setups.sensor import Band
from rtcore.errors import InputError

_SAME_PRESSURE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class JointPlanned(PlannedModel):
    """Its model, its entries, its solver and its tables of bands are joint. The rest is the first instrument's."""

    parts: dict[str, PlannedModel]  # of the instruments that have a spectrum

    @property
    def band_tables(self) -> dict[str, tuple[Band, Setup]]:
        return {
            joint_band(name, band): tables
            for name, part in self.parts.items()
            for band, tables in part.band_tables.items()
        }

    @functools.cached_property
    def line_checksum(self) -> str:
        return " ".join(sorted({part.line_checksum for part in self.parts.values()}))


def _joint_name(instrument: str, prefix: str, common: Collection[str]) -> str:
    return prefix if prefix in common else f"{instrument}_{prefix}"


def _rename(element: Element, name: str, instrument: str) -> Element:
    band = {"band": joint_band(instrument, element.band)} if isinstance(element, Baseline) else {}
    changes: dict[str, Any] = {"name": name, **band}
    return dataclasses.replace(element, **changes)


def _joint_entries(name: str, planned: PlannedModel, common: Collection[str]) -> dict[str, PlacedEntry]:
    """The retrieved and uncertain entries under their joint names, by the names of their own elements."""
    retrieved = {element.name for element in planned.model.retrieved}
    entries = {}
    for placed in (placed for placed in planned.entries if placed.role != "fixed"):
        is_common = placed.prefix in common and (placed.role == "retrieve" or placed.prefix not in retrieved)
        entries[placed.element_name] = placed._replace(
            prefix=_joint_name(name, placed.prefix, common),
            place=f"common {placed.prefix}" if is_common else f"{name}.{placed.place}",
            label=placed.label if is_common else f"{name}: {placed.label}",
        )
    return entries


class _Part(NamedTuple):
    """What one instrument brings to a joint model, under the joint names."""

    instrument: Instrument
    retrieved: list[Element]
    uncertain: list[Element]
    entries: list[PlacedEntry]
    link_layout: dict[str, str]


def _part_of(name: str, planned: PlannedModel, common: Collection[str], *, is_present: bool) -> _Part:
    model, entries = planned.model, _joint_entries(name, planned, common)
    kept = [element for element in model.retrieved if is_present or element.name in planned.link_layout]
    joint_names = {element.name: _joint_name(name, element.name, common) for element in kept}
    uncertain_names = tuple(entries[element.name].element_name for element in model.uncertain)
    retrieved_names = tuple(joint_names.get(element.name) for element in model.retrieved)
    return _Part(
        instrument=Instrument(model, name, is_present, retrieved_names, uncertain_names),
        retrieved=[_rename(element, joint_names[element.name], name) for element in kept],
        uncertain=[_rename(element, joint_name, name) for element, joint_name in zip(model.uncertain, uncertain_names)],
        entries=list(entries.values()),
        link_layout={joint_names[own]: digest for own, digest in planned.link_layout.items()},
    )


def _require_same_grid(element: Element, other: Element, names: tuple[str, str]) -> None:
    if not (isinstance(element, Profile) and isinstance(other, Profile)):
        return
    grids_pa = element.pressure_pa, other.pressure_pa
    if len(grids_pa[0]) != len(grids_pa[1]) or not np.allclose(*grids_pa, rtol=_SAME_PRESSURE, atol=0):
        one, two = (f"{len(pa)} levels from {pa[0]:g} to {pa[-1]:g} Pa for {name}" for pa, name in zip(grids_pa, names))
        raise InputError(
            f"{element.name} is common, but its grids differ: {one}, and {two}. Give its entry the same pressure_pa "
            "in both setups."
        )


def join_planned(
    present: Mapping[str, PlannedModel],
    absent: Mapping[str, PlannedModel],
    *,
    names: Sequence[str],
    common: Sequence[str],
    user_elements: Mapping[str, Sequence[Element]],
) -> JointPlanned:
    """Join the models of one time. Of an `absent` instrument, only the elements that a record links are kept."""
    every = {**present, **absent}
    check_common({name: (planned.setup, user_elements[name]) for name, planned in every.items()}, common)
    lead_name, lead = next(iter(present.items()))
    solver = joint_solver({name: planned.setup.solver for name, planned in every.items()})
    parts = {name: _part_of(name, every[name], common, is_present=name in present) for name in names if name in every}
    # A dictionary keeps a key's first place and its last value. So the order of the state is that of `names`, whichever
    # instrument leads; and the leader, which comes last, gives the common elements.
    in_turn = [*parts.values(), *(parts[name] for name in reversed(every))]
    retrieved = {element.name: element for part in in_turn for element in part.retrieved}
    uncertain = {element.name: element for part in in_turn for element in part.uncertain}
    entries = {placed.element_name: placed for part in in_turn for placed in part.entries}
    joint_elements = retrieved | uncertain
    for name, part in parts.items():
        for element in (*part.retrieved, *part.uncertain):
            _require_same_grid(joint_elements[element.name], element, (lead_name, name))

    elements = tuple(sorted(retrieved.values(), key=lambda element: element.name not in common))
    options = dataclasses.replace(
        lead.model.options,
        method=solver.method,
        max_iterations=solver.max_iterations,
        exact_jacobian=all(planned.model.options.exact_jacobian for planned in every.values()),
        exact_cost=all(planned.model.options.exact_cost for planned in every.values()),
    )
    of_all: dict[str, Any] = {
        "bands": tuple(
            dataclasses.replace(band, name=joint_band(name, band.name))
            for name, planned in present.items()
            for band in planned.model.bands
        ),
        "ripples": tuple(
            dataclasses.replace(ripple, name=f"{name}_{ripple.name}", band=joint_band(name, ripple.band))
            for name, planned in present.items()
            for ripple in planned.model.ripples
        ),
        "fixed": tuple(element for planned in every.values() for element in planned.model.fixed),
        "uncertain": tuple(uncertain.values()),
        "retrieved": elements,
        "tolerance": np.asarray(solver.tolerance),
        "options": options,
        "links": links_of(elements, list(entries.values()), solver),
    }
    model = JointModel(
        **_fields_of(lead.model) | of_all,
        instruments=tuple(parts[name].instrument for name in every),
        names=tuple(names),
        common=tuple(name for name in retrieved if name in common),
    )
    joint: dict[str, Any] = {
        "setup": lead.setup.model_copy(update={"solver": solver}),
        "model": model,
        "entries": list(entries.values()),
        "split_cores": {
            joint_band(name, band): cores for name, one in present.items() for band, cores in one.split_cores.items()
        },
        "link_layout": {name: digest for part in parts.values() for name, digest in part.link_layout.items()},
    }
    return JointPlanned(**_fields_of(lead) | joint, parts=dict(present))


def _fields_of(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
