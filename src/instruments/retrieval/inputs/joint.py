"""The prepared spectra of several instruments at one time, as one measurement; and the way back."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import TypeVar

import numpy as np

from instruments.elements.profile import profiles_among
from instruments.files.measurement import Measurement
from instruments.forward.joint import joint_band
from instruments.planning.joint import JointPlanned
from instruments.retrieval.inputs.preparation import Prepared
from instruments.status import Rejected
from rtcore.atmosphere import interpolate_in_log_pressure
from rtcore.errors import InputWarning
from rtcore.sky.fields import local_fields, with_local_fields

T = TypeVar("T")
_NOTED_CHANGE = 0.1  # of the profile's largest value
_PRESSURE_SLACK = 1.000001  # a level at the very end of the leader's range is inside it, despite rounding


def with_common_apriori(parts: Mapping[str, Prepared], common: Collection[str]) -> dict[str, Prepared]:
    """Give all instruments the first one's a priori of each common profile. A state then means the same to all."""
    (lead_name, lead), *others = parts.items()
    names = [profile.field for profile in profiles_among(lead.planned.model.retrieved) if profile.name in common]
    lead_pa, lead_fields = lead.observation.levels.pressure_pa, local_fields(lead.observation.levels)
    bottom_pa, top_pa = lead_pa[0] * _PRESSURE_SLACK, lead_pa[-1] / _PRESSURE_SLACK
    changed = {lead_name: lead}
    for name, part in others:
        levels, fields = part.observation.levels, {}
        is_covered = (levels.pressure_pa <= bottom_pa) & (levels.pressure_pa >= top_pa)
        for field, own in ((field, own) for field, own in local_fields(levels).items() if field in names):
            of_lead = interpolate_in_log_pressure(levels.pressure_pa, lead_pa, lead_fields[field])
            fields[field] = np.where(is_covered, of_lead, own)
            if np.abs(fields[field] - own).max() > _NOTED_CHANGE * np.abs(own).max():
                message = f"{lead_name} and {name} differ in the a priori of {field}, so that of {lead_name} is used"
                warnings.warn(f"{message} wherever it has a spectrum. Give both the same.", InputWarning, stacklevel=2)
        levels = with_local_fields(levels, fields)
        observation = dataclasses.replace(part.observation, levels=levels)
        changed[name] = dataclasses.replace(part, observation=observation, planned=part.planned.for_air(levels))
    return changed


def _by_joint_band(by_instrument: Mapping[str, Mapping[str, T]]) -> dict[str, T]:
    return {joint_band(name, band): value for name, own in by_instrument.items() for band, value in own.items()}


def join_prepared(
    measurement: Measurement,
    planned: JointPlanned,
    present: dict[str, Prepared],
    blanks: Mapping[str, Prepared],
    absent: dict[str, Rejected],
) -> Prepared:
    """Join the usable spectra. `blanks` stand for those of the `absent` instruments that the model has."""
    lead, own = next(iter(present.values())), {name: part.observation for name, part in present.items()}
    weights = _by_joint_band({name: one.weights or {} for name, one in own.items()})
    observation = dataclasses.replace(
        lead.observation,
        y_k=_by_joint_band({name: one.y_k for name, one in own.items()}),
        sigma_k=_by_joint_band({name: one.sigma_k for name, one in own.items()}),
        weights=weights or None,
        instruments={name: part.observation.without_spectra() for name, part in {**present, **blanks}.items()},
    )
    flags = {
        f"{name}_{flag}": value for name, part in present.items() for flag, value in part.measurement.flags.items()
    }
    return dataclasses.replace(
        lead,
        measurement=dataclasses.replace(measurement, flags=flags),
        planned=planned,
        observation=observation,
        spectra=_by_joint_band({name: part.spectra for name, part in present.items()}),
        suspects=_by_joint_band({name: part.suspects for name, part in present.items()}),
        left_out=_by_joint_band({name: part.left_out for name, part in present.items()}),
        parts=present,
        absent=absent,
    )


def part_as_fitted(member: Prepared, name: str) -> Prepared:
    """One instrument's spectrum, with the bad channels and the weights that the joint fit has found."""
    part, joint = member.parts[name], member.observation

    def own(by_band: Mapping[str, T]) -> dict[str, T]:
        return {band: by_band[joint_band(name, band)] for band in part.spectra}

    observation = dataclasses.replace(
        part.observation, y_k=own(joint.y_k), sigma_k=own(joint.sigma_k), weights=joint.weights and own(joint.weights)
    )
    return dataclasses.replace(part, observation=observation, left_out=own(member.left_out))
