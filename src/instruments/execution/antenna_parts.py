"""Splitting the main band's antenna into parts, so that a program for one number of pencil beams serves any other.

A signal is linear in the weights of the beams while their sum stays the same. So it is a weighted mean over the parts.
"""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from instruments.forward.bands import Pointing
from instruments.forward.element import apply_at_apriori
from instruments.forward.model import ForwardModel
from instruments.forward.scene import Scene
from instruments.setups.schema import MAIN

_BY_BEAM = ("beams", "view_of_beam")  # the fields of built-in elements that have a row for each beam
_CALL_PENCILS = 2  # the rest of a call takes about as long as so many pencil beams
_MOST_WASTE = 2


class AntennaPart(NamedTuple):
    share: float
    model: ForwardModel


def _main_pointing(model: ForwardModel) -> Pointing:
    return cast(Pointing, model.bands[0].pointing)


def is_linear_in_beams(model: ForwardModel, scene: Scene) -> bool:
    """Whether the antenna may be split. A non-linear spectrometer must see the sum of all its beams."""
    receiver = apply_at_apriori(scene, (*model.uncertain, *model.retrieved)).receivers[MAIN]
    return receiver.distortion.nonlinearity_k is None


def count_pencils(model: ForwardModel) -> int:
    """Count the pencil beams of one view, without those of a reference beam."""
    weight = _main_pointing(model).weight
    return len(weight) // 2 if weight.min() < 0 else len(weight)


def parts_are_lean(pencils: int, in_each_part: int) -> bool:
    calls = math.ceil(pencils / in_each_part)
    cost_in_parts, cost_in_one = calls * (in_each_part + _CALL_PENCILS), pencils + _CALL_PENCILS
    return cost_in_parts <= _MOST_WASTE * cost_in_one


def split_antenna(model: ForwardModel, pencils: int) -> list[AntennaPart]:
    """Split the antenna into parts with this number of pencil beams.

    The last is filled up with beams of zero weight.
    """
    weight, count = np.asarray(_main_pointing(model).weight), count_pencils(model)
    if pencils == count:
        return [AntennaPart(1.0, model)]
    firsts = np.arange(0, len(weight), count)[:, None]  # of the view's pattern, and of any reference beam's
    parts = []
    for start in range(0, count, pencils):
        wanted = start + np.arange(pencils)
        chosen = firsts + np.minimum(wanted, count - 1)
        own_weight = weight[chosen] * (wanted < count)
        share = float(own_weight[0].sum() / weight[:count].sum())
        parts.append(AntennaPart(share, _with_pencils(model, chosen.ravel(), own_weight.ravel() / share)))
    return parts


def _with_pencils(model: ForwardModel, chosen: np.ndarray, weight: np.ndarray) -> ForwardModel:
    """The model with only the chosen pencil beams in each view of the main band. The other bands keep their beams."""
    main, *others = model.bands
    old = _main_pointing(model)
    new = dataclasses.replace(
        old, offset_deg=old.offset_deg[chosen], follows_view=old.follows_view[chosen], weight=weight
    )
    bands = [dataclasses.replace(main, pointing=new)]
    for band in others:
        if own := band.pointing:
            own = dataclasses.replace(own, first_beam=own.first_beam + new.beam_count - old.beam_count)
        bands.append(dataclasses.replace(band, pointing=own))
    kept_beams = (len(old.weight) * np.arange(old.views)[:, None] + chosen).ravel()

    def with_kept_beams(path: tuple, values: Any) -> Any:
        is_by_beam = getattr(path[-1], "name", None) in _BY_BEAM
        return np.concatenate([values[kept_beams], values[old.beam_count :]]) if is_by_beam else values

    return jax.tree.map_with_path(with_kept_beams, dataclasses.replace(model, bands=tuple(bands)))
