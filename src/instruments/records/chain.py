"""`oem`'s sweeps over a record on disk, a few steps at a time."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from instruments.records.batch import Role, survey_name
from instruments.records.functions import Surroundings
from instruments.records.relinearisation import linear_name
from instruments.records.roster import Roster
from instruments.records.store import Store, as_table
from oem.quadratic import Quadratic
from oem.sequences.diagnostics import Probe, Traced, spacings, traced_sweep
from oem.sequences.smoother import Message, Point, Proposal, Step, joined, proposal, sweep, tension
from oem.sequences.whole import flipped

SURROUNDINGS = "surroundings"
_NOISE_DRAWS = 32  # they give the noise of any mean to an eighth
_MOST_STEPS, _MATRIX_BYTES_AT_ONCE = 64, 8e6  # some thirty such stacks are held at once
M = TypeVar("M")

_sweep, _traced_sweep = jax.jit(sweep), jax.jit(traced_sweep)


@jax.jit
def _proposals(*by_step: Any) -> Proposal:
    return jax.lax.map(lambda of_one: proposal(*of_one), by_step)


@jax.jit
def _tensions(steps: Step, before: Message, after: Message) -> jax.Array:
    return jax.lax.map(lambda of_one: tension(*of_one), (steps, joined(before, after)))


def surroundings_name(chunk: int) -> str:
    return f"{SURROUNDINGS}-{chunk}.npy"


class Chain:
    """Only the steps that are used have a say. Each group has its own latest linearisation; 0 is the survey's."""

    def __init__(self, store: Store, roster: Roster, key: str) -> None:
        self._store, self._roster, self._key = store, roster, key
        self.is_used: Bool[np.ndarray, " step"] = roster.role == Role.LINKED
        self.versions = np.zeros(len(roster.groups), int)
        self.times_s = np.array(roster.described["times_s"])
        described = [roster.groups[group].described for group in np.unique(roster.group)]
        self.state_size = max(len(one["order"]) for one in described)
        self.white_size = max(len(one["white_block"]) for one in described)
        self.chunk_size = int(np.clip(_MATRIX_BYTES_AT_ONCE // (8 * self.white_size**2), 1, _MOST_STEPS))
        self._count = len(roster.role)
        self._chunks = range(-(-self._count // self.chunk_size))

    def label(self, version: int) -> str:
        return f"{self._key}-{version}"

    def proposal(self, linearised_at: Float[np.ndarray, "step white"]) -> Proposal:
        parts = [
            _proposals(steps, self._cut(linearised_at, chunk), before, after)
            for chunk, steps, before, after in self._messages()
        ]
        return self._whole(parts)

    def first_solution(self) -> tuple[Point, Float[np.ndarray, " step"]]:
        """From the survey's linearisation, with the tension of each step with all others."""
        start = np.zeros((self.chunk_size, self.white_size))
        parts = [
            (_proposals(steps, start, before, after).point, _tensions(steps, before, after))
            for _, steps, before, after in self._messages()
        ]
        return self._whole(parts)

    def departures(self, white: Float[np.ndarray, "step white"]) -> Float[np.ndarray, "step state"]:
        """x − xa, with each state in its own order."""
        departures = np.zeros((self._count, self.state_size))
        for chunk in self._chunks:
            for number, places, rows in self._members(chunk):
                positions, root = chunk * self.chunk_size + places, self._roots(number, rows)
                departures[positions, : root.shape[1]] = np.einsum(
                    "tiw,tw->ti", root, white[positions, : root.shape[2]]
                )
        return departures

    def misfits(self, departures: Float[np.ndarray, "step state"]) -> Float[np.ndarray, " step"]:
        """χ² of each step that is used, by its latest linearisation; NaN if any of that is not finite."""
        misfits = np.zeros(self._count)
        for chunk in self._chunks:
            for number, places, rows in self._members(chunk, self.is_used):
                positions = chunk * self.chunk_size + places
                chi2 = Quadratic(*self._linear(number, rows, ("chi2", "gradient", "information")))
                misfits[positions] = chi2.recentre(departures[positions, : chi2.gradient.shape[1]]).misfit
        return misfits

    def save_surroundings(self) -> Surroundings:
        """For every step. Those of the first are also given."""
        described = self._roster.described
        silent = Traced.silent(
            len(self.times_s), columns=described["linked_size"], blocks=described["linked_profiles"], draws=_NOISE_DRAWS
        )
        spacing_s = np.asarray(spacings(self._roster.times_s))

        def load(chunk: int) -> tuple[Step, Probe]:
            return self._steps(chunk), self._probes(chunk, spacing_s)

        for chunk, (steps, probes), before, after in self._from_both_sides(_traced_sweep, silent, load):
            surroundings = Surroundings(steps, probes, jax.tree.map(np.add, before, after))
            self._store.save(surroundings_name(chunk), as_table(surroundings, SURROUNDINGS))
        return jax.tree.map(lambda rows: rows[0], surroundings)

    def _messages(self) -> Iterator[tuple[int, Step, Message, Message]]:
        return self._from_both_sides(_sweep, Message.silent(len(self.times_s)), self._steps)

    def _from_both_sides(
        self, sweeping: Callable[..., tuple[M, M]], silent: M, load: Callable[[int], Any]
    ) -> Iterator[tuple[int, Any, M, M]]:
        """Each chunk, from the last to the first, with the messages that reach its steps from before and after.

        Of the forward sweep, only what enters each chunk is kept, and the rest is done again.
        """
        to_next_s = np.diff(self._roster.times_s, append=self._roster.times_s[-1])
        to_previous_s = np.diff(self._roster.times_s, prepend=self._roster.times_s[0])
        entering = silent
        for chunk in self._chunks[:-1]:
            entering, _ = sweeping(entering, load(chunk), self._cut(to_next_s, chunk), self.times_s)
            self._store.save_tree(f"entering-{chunk + 1}.npy", entering)
        returning = silent
        for chunk in reversed(self._chunks):
            steps = load(chunk)
            entering = self._store.load_tree(f"entering-{chunk}.npy", like=silent) if chunk else silent
            _, before = sweeping(entering, steps, self._cut(to_next_s, chunk), self.times_s)
            returning, after = sweeping(returning, flipped(steps), self._cut(to_previous_s, chunk)[::-1], self.times_s)
            yield chunk, steps, jax.device_get(before), flipped(jax.device_get(after))

    def _cut(self, values: np.ndarray, chunk: int, fill: float = 0.0) -> np.ndarray:
        """The last chunk is filled up with steps that take no time and say nothing."""
        rows = values[chunk * self.chunk_size :][: self.chunk_size]
        return np.concatenate([rows, np.full((self.chunk_size - len(rows), *rows.shape[1:]), fill, rows.dtype)])

    def _whole(self, last_first: list[Any]) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts[::-1])[: self._count], *last_first)

    def _members(
        self, chunk: int, is_wanted: Bool[np.ndarray, " step"] | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each group's number, with its steps' places in the chunk, and their rows in its files."""
        groups = self._cut(self._roster.group, chunk, -1)
        if is_wanted is not None:
            groups = np.where(self._cut(is_wanted, chunk), groups, -1)
        for number in np.unique(groups[groups >= 0]).tolist():
            places = np.flatnonzero(groups == number)
            yield number, places, self._roster.row[chunk * self.chunk_size + places]

    def _roots(self, number: int, rows: np.ndarray) -> Float[np.ndarray, "row state white"]:
        group = self._roster.groups[number]
        return self._store.load(survey_name(group.batch, group.number), rows, ["root"])["root"]

    def _linear(self, number: int, rows: np.ndarray, keys: tuple[str, ...]) -> list[np.ndarray]:
        (batch, in_batch, _), version = self._roster.groups[number], self.versions[number]
        name = linear_name(batch, in_batch, self.label(version)) if version else survey_name(batch, in_batch)
        return list(self._store.load(name, rows, keys).values())

    def _steps(self, chunk: int) -> Step:
        stack = self.chunk_size, self.state_size
        root, information = np.zeros((*stack, self.white_size)), np.zeros((*stack, self.state_size))
        gradient = np.zeros(stack)
        for number, places, rows in self._members(chunk):
            own = self._roots(number, rows)
            root[places, : own.shape[1], : own.shape[2]] = own[:, self._roster.groups[number].described["order"]]
        for number, places, rows in self._members(chunk, self.is_used):
            own_gradient, own_information = self._linear(number, rows, ("gradient", "information"))
            order = self._roster.groups[number].described["order"]
            information[places, : len(order), : len(order)] = own_information.take(order, 1).take(order, 2)
            gradient[places, : len(order)] = own_gradient[:, order]
        return Step(root, Quadratic(np.zeros(self.chunk_size), gradient, information))

    def _probes(self, chunk: int, spacing_s: Float[np.ndarray, " step"]) -> Probe:
        blocks = {
            "state_block": np.full((self.chunk_size, self.state_size), -1),
            "white_block": np.full((self.chunk_size, self.white_size), -1),
        }
        for number, places, _ in self._members(chunk):
            group = self._roster.groups[number]
            for name, numbers in blocks.items():
                numbers[places, : len(group.described[name])] = group.described[name]
        generator = np.random.default_rng([int(self._roster.checksum[:16], 16), chunk])
        normals = generator.standard_normal((self.chunk_size, self.white_size, _NOISE_DRAWS))
        return Probe(**blocks, spacing=self._cut(spacing_s, chunk, 1.0), normals=normals)
