"""Finding which dimensions of a station's own variables are time, view and channel.

In netCDF, their names tell. In HDF5 and MATLAB files only their lengths can tell, and an ambiguous file is refused.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from instruments.files.datasets.containers import NAMELESS
from instruments.files.datasets.netcdf import Group
from instruments.setups.level1 import Dimension, Level1
from rtcore.errors import InputError, suggest

TIME, VIEW, CHANNEL, LEVEL = "time", "view", "channel", "level"
_TIME_KEYS = ("time", "date", "start_time", "time_parts.0")


class ArrangedArray:
    """A stored array with only its useful dimensions and the chosen views. It is read when it is indexed."""

    def __init__(self, stored: Any, roles: Sequence[str | None], views: list[int] | None, as_mask: bool) -> None:
        self._stored, self._roles, self._views, self._as_mask = stored, roles, views, as_mask
        self.dims = tuple(role for role in roles if role)
        sizes = [(role, size) for role, size in zip(roles, stored.shape) if role]
        self.shape = tuple(len(views) if role == VIEW and views else size for role, size in sizes)
        self.dtype = np.dtype(stored.dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read a part of the array. It always has all chosen views, because the readers of level 1 want them all."""
        chosen = dict(zip(self.dims, () if index is ... else index))
        values = self._stored[tuple(chosen.get(role, slice(None)) if role else 0 for role in self._roles) or ...]
        values = np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)
        if self._views and VIEW in self.dims:
            values = values.take(self._views, self.dims.index(VIEW))
        return np.where(np.isnan(values), np.nan, values != 0) if self._as_mask else values


class Layout:
    """The axes of the spectrum, against which those of the other variables are matched."""

    def __init__(self, stored: Group, table: Level1, paths: Mapping[str, str]) -> None:
        self.stored, self.paths = stored, paths
        self._dims, self._shape = self._axes_of("spectrum")
        self._positions = self._roles_of_spectrum(table)
        self._views = self._choose_views(table.views) if table.views else None

    def arrange(self, key: str, roles: Sequence[str], *, as_mask: bool = False, spare_axes: int = 0) -> ArrangedArray:
        """Give each dimension of a variable one of these `roles`. The last `spare_axes` have no role, and are kept."""
        stored = self.stored.product.variables[self.paths[key]].values
        found: list[str | None] = [None] * len(stored.shape)
        if key == "spectrum":
            for role, position in self._positions.items():
                found[position] = role
        else:
            long = [position for position, size in enumerate(stored.shape) if size > 1]
            own, spare = long[: len(long) - spare_axes], long[len(long) - spare_axes :]
            for position, role in zip(long, [*self._match_axes(key, own, roles), *["part"] * len(spare)]):
                found[position] = role
        return ArrangedArray(stored, found, self._views, as_mask)

    def arrange_profiles(self, key: str) -> ArrangedArray:
        """Give a variable levels, and time if it has two axes. If both may be time, the spectrum's order holds."""
        stored, (dims, shape) = self.stored.product.variables[self.paths[key]].values, self._axes_of(key)
        long = [position for position, size in enumerate(shape) if size > 1]
        time = self._positions.get(TIME)
        of_time = [
            at for at in long if len(long) == 2 and time is not None and self._is_like(time, dims[at], shape[at])
        ]
        if len(long) != 1 + bool(of_time):
            raise self._refusal(
                f"level1.{key} must have levels, and may have the spectrum's times, but {self._describe(key)}. "
                "Name another variable."
            )
        found: list[str | None] = [LEVEL if position in long else None for position in range(len(shape))]
        if of_time and time is not None:
            found[of_time[0 if time < self._positions[CHANNEL] else -1]] = TIME
        return ArrangedArray(stored, found, None, as_mask=False)

    def _axes_of(self, key: str) -> tuple[tuple[str, ...], tuple[int, ...]]:
        variable = self.stored.product.variables[self.paths[key]]
        return variable.dims, tuple(variable.values.shape)

    def _describe(self, key: str) -> str:
        sizes = (f"{dim} {size}".strip() for dim, size in zip(*self._axes_of(key)))
        return f"{self.paths[key]} has the dimensions ({', '.join(sizes)})"

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"{self.stored.source}: {problem}")

    def _is_like(self, position: int, dim: str, size: int) -> bool:
        """Whether this dimension may be the spectrum's axis at that position."""
        return size == self._shape[position] and (
            NAMELESS in (dim, self._dims[position]) or dim == self._dims[position]
        )

    def _shared_with(self, key: str, positions: Sequence[int]) -> list[int]:
        axes = list(zip(*self._axes_of(key))) if key in self.paths else []
        return [position for position in positions if any(self._is_like(position, *axis) for axis in axes)]

    def _position(self, dimension: Dimension, key: str) -> int:
        lowered = [dim.lower() for dim in self._dims]
        if isinstance(dimension, str) and dimension and dimension.lower() in lowered:
            return lowered.index(dimension.lower())
        if isinstance(dimension, int) and -len(lowered) <= dimension < len(lowered):
            return dimension % len(lowered)
        raise self._refusal(
            f"level1.{key} is {dimension!r}, but {self._describe('spectrum')}. Give a name, or a position from 0."
        )

    def _roles_of_spectrum(self, table: Level1) -> dict[str, int]:
        given = {VIEW: table.view_dimension, CHANNEL: table.channel_dimension}
        roles = {role: self._position(dim, f"{role}_dimension") for role, dim in given.items() if dim is not None}
        if len(set(roles.values())) < len(roles):
            raise self._refusal("level1.view_dimension and channel_dimension are the same. Correct one.")
        free = [position for position, size in enumerate(self._shape) if size > 1 and position not in roles.values()]
        if CHANNEL not in roles:
            roles[CHANNEL] = self._channel_position(free)
            free.remove(roles[CHANNEL])
        # A named dimension of time counts even if it has one step. What is left beside it then holds views.
        of_time = [position for key in _TIME_KEYS for position in self._shared_with(key, range(len(self._shape)))]
        free += {position for position in of_time if self._dims[position]} - {*free, *roles.values()}
        if len(free) > 1:
            raise self._refusal(f"{self._describe('spectrum')}. Say in level1.view_dimension which holds the views.")
        return roles | ({TIME: free[0]} if free else {})

    def _channel_position(self, free: list[int]) -> int:
        candidates = self._shared_with("frequency", free) if "frequency" in self.paths else free
        if len(candidates) > 1:  # the frequencies are given for each time too
            of_time = {position for key in _TIME_KEYS for position in self._shared_with(key, free)}
            candidates = [position for position in candidates if position not in of_time]
        if len(candidates) == 1:
            return candidates[0]
        frequencies = f", and {self._describe('frequency')}" if "frequency" in self.paths else ""
        raise self._refusal(
            f"{self._describe('spectrum')}{frequencies}, so the dimension of the channels is unclear. "
            "Check both variables, or give "
            "level1.channel_dimension."
        )

    def _match_axes(self, key: str, positions: list[int], roles: Sequence[str]) -> tuple[str, ...]:
        """Match a variable's axes to roles. If nameless axes match in two ways, the spectrum's own order decides."""
        dims, shape = self._axes_of(key)
        ways = [
            way
            for way in itertools.permutations([role for role in roles if role in self._positions], len(positions))
            if all(self._is_like(self._positions[role], dims[at], shape[at]) for role, at in zip(way, positions))
        ]
        if key == "frequency":
            ways = [way for way in ways if CHANNEL in way]
        if len(ways) > 1:
            ways = [way for way in ways if list(way) == sorted(way, key=self._positions.__getitem__)]
        if len(ways) > 1 and key.partition(".")[0] in ("time", "date", "time_parts", "start_time", "end_time"):
            ways = [way for way in ways if TIME in way]
        if len(ways) == 1:
            return ways[0]
        problem = "may lie along either of two" if ways else f"must lie along the {' or '.join(roles)} of the spectrum"
        raise self._refusal(
            f"level1.{key} {problem}, but {self._describe(key)}, and {self._describe('spectrum')}. "
            "Name another variable, or check level1.view_dimension."
        )

    def _choose_views(self, wanted: list[Dimension]) -> list[int]:
        """The indices of the wanted views, which are given as numbers or as labels of the dimension."""
        position = self._positions[VIEW]
        folder = self.paths["spectrum"].rpartition("/")[0]
        named = self._dims[position] and self.stored.find(f"{folder}/{self._dims[position]}", self._dims[position])
        labels = [str(label).lower() for label in self.stored.raw(named)] if named else []
        for view in wanted:
            if view not in range(self._shape[position]) and not (isinstance(view, str) and view.lower() in labels):
                choices = (
                    suggest(str(view), labels) if labels else f"Give numbers from 0 to {self._shape[position] - 1}."
                )
                raise self._refusal(f"it has no view {view!r}, which level1.views names. {choices}")
        return [labels.index(view.lower()) if isinstance(view, str) else view for view in wanted]
