"""Ranking channels or sub-bands by the information that each adds to those before it (Rodgers 1996)."""

import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from instruments.elements.profile import profiles_among
from instruments.files.datasets.product import Product, variable
from instruments.pipeline import BandSensitivity, Retrieval, sensitivity_of
from rtcore.errors import InputError, InputWarning, choose

if TYPE_CHECKING:
    import xarray

MAX_RANKS = 1000
_FEW_CHANNELS = 20  # in a sub-band, for which the correlation with the next one then matters


class _SubBands(NamedTuple):
    """Each holds its rows, or fewer rows with the same information. Rows of zeros fill them up."""

    band: np.ndarray
    edges_hz: Float[np.ndarray, "part 2"]
    rows: Float[np.ndarray, "part row variable"]


def rank_channels(
    retrieval: Retrieval, level1: Any = None, *, width_hz: float | None = None, count: int = 100, gas: str | None = None
) -> "xarray.Dataset":
    """Rank channels or sub-bands by the information that each adds, about one profile, to those ranked before it.

    All other elements and any ripple are retrieved too, so a channel also counts if it tells a baseline from the line.
    Along `rank`, the result has `band`, `low_hz`, `high_hz` and `added_bits`; and the `information_bits` and `dof` of
    all up to that rank. `whole_information_bits` and `whole_dof` are those of all channels.

    Args:
        retrieval: the setup.
        level1: as for `Retrieval.retrieve`; its first spectrum is used. By default, the simulated a priori spectrum.
        width_hz: of the sub-bands, which are counted from each band's lowest frequency. By default, single channels.
        count: how many to rank, at most.
        gas: the prefix of any retrieved profile. By default, the first.
    """
    if not 1 <= count <= MAX_RANKS or not (width_hz is None or 0 < width_hz < math.inf):
        raise InputError(f"count must lie from 1 to {MAX_RANKS}, and width_hz above zero. Correct them.")
    bands, spans = sensitivity_of(retrieval.pipeline, level1)
    profiles = {profile.name: spans[profile] for profile in profiles_among(spans)}
    if not profiles:
        raise InputError('channels are ranked for a profile, and none is retrieved. Add a [[retrieve]] of kind "gas".')
    name = choose(gas, profiles, "retrieved profile") if gas else next(iter(profiles))
    parts = _sub_bands(bands, width_hz)
    is_wanted = np.zeros(parts.rows.shape[2], bool)
    is_wanted[profiles[name]] = True
    order = _choose_in_turn(parts.rows, is_wanted, min(count, len(parts.rows)))
    information, merits = np.eye(len(is_wanted)), []
    for rows in parts.rows[order]:
        information += rows.T @ rows
        merits.append(_bits_and_dof(information, is_wanted))
    bits, dof = np.transpose(merits)
    every_row = parts.rows.reshape(-1, len(is_wanted))
    whole_bits, whole_dof = _bits_and_dof(np.eye(len(is_wanted)) + every_row.T @ every_row, is_wanted)
    variables = {
        "rank": variable("rank", np.arange(1, len(order) + 1, dtype="i4"), "1", "place in the ranking"),
        "band": variable("rank", parts.band[order], None, "name of the band"),
        "low_hz": variable("rank", parts.edges_hz[order, 0], "Hz", "lower edge"),
        "high_hz": variable("rank", parts.edges_hz[order, 1], "Hz", "upper edge"),
        "added_bits": variable("rank", np.diff(bits, prepend=0.0), "1", f"{name}: information that it adds, in bits"),
        "information_bits": variable("rank", bits, "1", f"{name}: information up to this rank, in bits"),
        "dof": variable("rank", dof, "1", f"{name}: degrees of freedom up to this rank"),
        "whole_information_bits": variable("", whole_bits, "1", f"{name}: information of all channels, in bits"),
        "whole_dof": variable("", whole_dof, "1", f"{name}: degrees of freedom of all channels"),
    }
    ranking = Product(variables, {"gas": name} | ({"simulated": "yes"} if level1 is None else {}))
    return retrieval.pipeline.stamp(ranking, "ranking", "Channels ranked by their information").to_xarray()


def _sub_bands(bands: dict[str, BandSensitivity], width_hz: float | None) -> _SubBands:
    names, edges_hz, blocks = [], [], list[Any]()
    for name, (channels, rows, is_correlated) in bands.items():
        low_hz, high_hz = (channels.frequency_hz + side * channels.width_hz / 2 for side in (-1, 1))
        part_of = np.arange(len(rows)) if width_hz is None else (channels.frequency_hz - low_hz[0]) // width_hz
        firsts = np.flatnonzero(np.diff(part_of, prepend=-1))
        if is_correlated and len(rows) < _FEW_CHANNELS * len(firsts):
            warnings.warn(
                f"the noise of the band {name} is correlated, so what a few channels add is only approximate. Rank "
                f"sub-bands of over {_FEW_CHANNELS} channels.",
                InputWarning,
                stacklevel=3,
            )
        for first, stop in zip(firsts, [*firsts[1:], len(rows)]):
            if (block := rows[first:stop].reshape(-1, rows.shape[2])).any():
                names.append(name)
                edges_hz.append((low_hz[first], high_hz[stop - 1]))
                blocks.append(block if len(block) <= block.shape[1] else np.linalg.qr(block, mode="r"))
    stacked = np.zeros((len(blocks), max(map(len, blocks)), blocks[0].shape[1]))
    for target, block in zip(stacked, blocks):
        target[: len(block)] = block
    return _SubBands(np.array(names), np.array(edges_hz), stacked)


def _choose_in_turn(
    rows: Float[np.ndarray, "part row variable"], is_wanted: Bool[np.ndarray, " variable"], count: int
) -> list[int]:
    """The information on the wanted variables is that on all, minus that on the others once those are known."""
    of_all, of_others = _Gains(rows), _Gains(rows[..., ~is_wanted])
    order: list[int] = []
    for _ in range(count):
        gains = of_all.log_gains() - of_others.log_gains()
        gains[order] = -np.inf
        order.append(int(gains.argmax()))
        of_all.take(order[-1])
        of_others.take(order[-1])
    return order


class _Gains:
    """The rows of all parts, in the sigmas of the posterior that the parts taken so far give."""

    def __init__(self, rows: Float[np.ndarray, "part row variable"]) -> None:
        self._rows = rows.copy()

    def log_gains(self) -> Float[np.ndarray, " part"]:
        if self._rows.shape[1] == 1:
            return np.log1p(np.einsum("prv,prv->p", self._rows, self._rows))
        return np.linalg.slogdet(np.eye(self._rows.shape[1]) + self._rows @ self._rows.mT).logabsdet

    def take(self, part: int) -> None:
        """Only the directions that this part measures shrink."""
        _, sizes, directions = np.linalg.svd(self._rows[part], full_matrices=False)
        flat = self._rows.reshape(len(self._rows) * self._rows.shape[1], -1)
        flat -= (flat @ directions.T * (1 - 1 / np.hypot(1, sizes))) @ directions


def _bits_and_dof(
    information: Float[np.ndarray, "variable variable"], is_wanted: Bool[np.ndarray, " variable"]
) -> tuple[float, float]:
    covariance = np.linalg.inv(information)[np.ix_(is_wanted, is_wanted)]
    return -np.linalg.slogdet(covariance).logabsdet / math.log(4), len(covariance) - np.trace(covariance)
