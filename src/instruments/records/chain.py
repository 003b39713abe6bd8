"""The sweeps of `oem`'s smoother over a record that is on the disk, one chunk of steps at a time."""

import collections
import concurrent.futures
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from instruments.records.roster import Roster
from instruments.records.store import Store
from instruments.records.summary import Role, linear_name, survey_name
from oem.quadratic import Quadratic
from oem.sequences.diagnostics import Probe, Trace, TracedMessage, spacings, sweep_with_trace
from oem.sequences.smoother import Message, Point, Proposal, Step, add_messages, cost_of_joining, propose_step, sweep
from oem.sequences.whole import reverse_steps
from rtcore.arrays import T, select_rows

NEIGHBOURHOODS = "neighbourhoods"
_NOISE_DRAWS = 32  # they give the noise of any mean to an eighth
_MOST_STEPS, _MATRIX_BYTES_AT_ONCE = 64, 8e6  # some thirty such stacks are held at once
M = TypeVar("M")

_sweep, _traced_sweep = jax.jit(sweep), jax.jit(sweep_with_trace)


@jax.jit
def _proposals(*by_step: Any) -> Proposal:
    return jax.lax.map(lambda of_one: propose_step(*of_one), by_step)


@jax.jit
def _joining_costs(steps: Step, before: Message, after: Message) -> jax.Array:
    return jax.lax.map(lambda of_one: cost_of_joining(*of_one), (steps, add_messages(before, after)))


class Neighbourhood(NamedTuple):
    """One step of a solved record, with what all other steps say of it. Its state is in the record's order."""

    step: Step
    probe: Probe
    neighbours: TracedMessage


def _zeros(fields: Any) -> Any:
    return fields._make([0] * len(fields._fields))


NEIGHBOURHOOD_LAYOUT = Neighbourhood(
    Step._make([0, Quadratic(np.zeros(()), np.zeros(0), np.zeros((0, 0)))]),
    _zeros(Probe),
    TracedMessage(_zeros(Message), _zeros(Trace)),
)


def _one_ahead(work: Callable[[T], M], chunks: Iterable[T]) -> Iterator[tuple[T, M]]:
    """Yield each chunk with the result of its work, while another thread does that of the next chunk."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        begun: collections.deque[tuple[T, concurrent.futures.Future[M]]] = collections.deque()

        def oldest() -> tuple[T, M]:
            chunk, future = begun.popleft()
            return chunk, future.result()

        for chunk in chunks:
            begun.append((chunk, pool.submit(work, chunk)))
            if len(begun) > 1:
                yield oldest()
        if begun:
            yield oldest()


class Chain:
    """The steps of a record with their latest linearisations. A step that is not used tells the others nothing."""

    def __init__(self, store: Store, roster: Roster, key: str) -> None:
        self.store, self.roster, self._key = store, roster, key
        self.is_used: Bool[np.ndarray, " step"] = roster.role == Role.LINKED
        self.versions = np.zeros(len(roster.groups), int)  # of each group's linearisation; 0 is the survey's
        self.times_s = np.array(roster.state.correlation_times_s)
        self.state_size = max(len(summary.state.order) for summary in roster.summaries)
        self.whitened_size = max(len(summary.state.whitened_block) for summary in roster.summaries)
        self.is_shared = np.isinf(np.pad(self.times_s, (0, self.whitened_size - len(self.times_s))))
        self.chunk_size = int(np.clip(_MATRIX_BYTES_AT_ONCE // (8 * self.whitened_size**2), 1, _MOST_STEPS))
        self._count = len(roster.role)
        self._chunks = range(-(-self._count // self.chunk_size))

    def branch(self, name: str) -> "Chain":
        """Make a chain of the same steps whose linearisations are stored under names of their own."""
        chain = Chain(self.store, self.roster, f"{self._key}-{name}")
        chain.is_used = self.is_used
        return chain

    def remove_linearisation(self, number: int, version: int) -> None:
        batch, in_batch, _ = self.roster.groups[number]
        self.store.remove(linear_name(batch, in_batch, self.label(version)))

    def label(self, version: int) -> str:
        return f"{self._key}-{version}"

    def proposal(self, linearised_at: Float[np.ndarray, "step whitened"]) -> Proposal:
        parts = [
            _proposals(steps, self._cut(linearised_at, chunk), before, after)
            for chunk, steps, before, after in self._messages()
        ]
        return self._whole(parts)

    def first_solution(self) -> tuple[Point, Float[np.ndarray, " step"]]:
        """Solve the record as the survey linearised it. Also give the cost of joining each step to all others."""
        start = np.zeros((self.chunk_size, self.whitened_size))
        parts = [
            (_proposals(steps, start, before, after).point, _joining_costs(steps, before, after))
            for _, steps, before, after in self._messages()
        ]
        return self._whole(parts)

    def departures(self, whitened: Float[np.ndarray, "step whitened"]) -> Float[np.ndarray, "step state"]:
        """The departure x − xa of each step, in the order of its own model."""
        departures = np.zeros((self._count, self.state_size))
        for chunk in self._chunks:
            for number, places, rows in self.members(chunk):
                positions, root = chunk * self.chunk_size + places, self._group_roots(number, rows)
                departures[positions, : root.shape[1]] = np.einsum(
                    "tiw,tw->ti", root, whitened[positions, : root.shape[2]]
                )
        return departures

    def misfits(self, departures: Float[np.ndarray, "step state"]) -> Float[np.ndarray, " step"]:
        """The χ² of each step that is used, from its latest linearisation. It is NaN if that is not finite."""
        misfits = np.zeros(self._count)
        for chunk in self._chunks:
            for number, places, rows in self.members(chunk, self.is_used):
                positions = chunk * self.chunk_size + places
                chi2 = Quadratic(*self._linear(number, rows, ("chi2", "gradient", "information")))
                misfits[positions] = chi2.recentre(departures[positions, : chi2.gradient.shape[1]]).misfit
        return misfits

    def save_neighbourhoods(self) -> Neighbourhood:
        """Store the neighbourhood of every step, and give that of the first step."""
        state = self.roster.state
        silent = TracedMessage.silent(
            len(self.times_s), columns=state.linked_size, blocks=state.linked_profiles, draws=_NOISE_DRAWS
        )
        spacing_s = np.asarray(spacings(self.roster.times_s))

        def load(chunk: int) -> tuple[Step, Probe]:
            return self._steps(chunk), self._probes(chunk, spacing_s)

        def save(swept: tuple[int, tuple[Step, Probe], TracedMessage, TracedMessage]) -> Neighbourhood:
            chunk, (steps, probes), before, after = swept
            neighbourhoods = Neighbourhood(steps, probes, jax.tree.map(np.add, before, after))
            message, trace = neighbourhoods.neighbours
            symmetric = (
                steps.chi2.information,
                message.information,
                trace.noise,
                trace.prior,
                trace.foreign,
                trace.spread,
            )
            self.store.save_chunk(NEIGHBOURHOODS, chunk, neighbourhoods, symmetric)
            return neighbourhoods

        saved = _one_ahead(save, self.sweep_both_ways(_traced_sweep, silent, load))
        ((_, of_first_chunk),) = collections.deque(saved, maxlen=1)
        return select_rows(of_first_chunk, 0)

    def _messages(self) -> Iterator[tuple[int, Step, Message, Message]]:
        return self.sweep_both_ways(_sweep, Message.silent(len(self.times_s)), self._steps)

    def sweep_both_ways(
        self, sweeping: Callable[..., tuple[M, M]], silent: M, load: Callable[[int], Any]
    ) -> Iterator[tuple[int, Any, M, M]]:
        """Yield each chunk, from the last to the first, with the messages that reach its steps from before and after.

        The forward sweep stores only the message that enters each chunk. The other messages are computed again.
        """
        to_next_s = np.diff(self.roster.times_s, append=self.roster.times_s[-1])
        to_previous_s = np.diff(self.roster.times_s, prepend=self.roster.times_s[0])

        def forward(entering: M, chunk: int, steps: Any) -> tuple[M, M]:
            return jax.device_get(sweeping(entering, steps, self._cut(to_next_s, chunk), self.times_s))

        def backward(returning: M, chunk: int, steps: Any) -> tuple[M, M]:
            gaps_s = self._cut(to_previous_s, chunk)[::-1]
            return jax.device_get(sweeping(returning, reverse_steps(steps), gaps_s, self.times_s))

        entering = silent
        for chunk, steps in _one_ahead(load, self._chunks[:-1]):
            entering, _ = forward(entering, chunk, steps)
            self.store.save_tree(f"entering-{chunk + 1}.npy", entering)

        def with_messages_before(chunk: int) -> tuple[Any, M]:
            steps = load(chunk)
            entering = self.store.load_tree(f"entering-{chunk}.npy", like=silent) if chunk else silent
            return steps, forward(entering, chunk, steps)[1]

        returning = silent
        for chunk, (steps, before) in _one_ahead(with_messages_before, self._chunks[::-1]):
            returning, after = backward(returning, chunk, steps)
            yield chunk, steps, before, reverse_steps(after)

    def _cut(self, values: np.ndarray, chunk: int, fill: float = 0.0) -> np.ndarray:
        """The values of one chunk. The last chunk is filled up with steps that take no time and have no measurement."""
        rows = values[chunk * self.chunk_size :][: self.chunk_size]
        return np.concatenate([rows, np.full((self.chunk_size - len(rows), *rows.shape[1:]), fill, rows.dtype)])

    def _whole(self, last_first: list[Any]) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts[::-1])[: self._count], *last_first)

    def members(
        self, chunk: int, is_wanted: Bool[np.ndarray, " step"] | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each group in a chunk: its number, its steps' places in the chunk, and their rows in its files."""
        groups = self._cut(self.roster.group, chunk, -1)
        if is_wanted is not None:
            groups = np.where(self._cut(is_wanted, chunk), groups, -1)
        for number in np.unique(groups[groups >= 0]).tolist():
            places = np.flatnonzero(groups == number)
            yield number, places, self.roster.row[chunk * self.chunk_size + places]

    def _group_roots(self, number: int, rows: np.ndarray) -> Float[np.ndarray, "row state whitened"]:
        group = self.roster.groups[number]
        return self.store.load(survey_name(group.batch, group.number), rows, ["root"])["root"]

    def _linear(self, number: int, rows: np.ndarray, keys: tuple[str, ...]) -> list[np.ndarray]:
        (batch, in_batch, _), version = self.roster.groups[number], self.versions[number]
        name = linear_name(batch, in_batch, self.label(version)) if version else survey_name(batch, in_batch)
        return list(self.store.load(name, rows, keys).values())

    def roots(self, chunk: int) -> Float[np.ndarray, "step state whitened"]:
        """The root of each step's prior, with the state in the record's order."""
        roots = np.zeros((self.chunk_size, self.state_size, self.whitened_size))
        for number, places, rows in self.members(chunk):
            own = self._group_roots(number, rows)
            roots[places, : own.shape[1], : own.shape[2]] = own[:, self.roster.groups[number].summary.state.order]
        return roots

    def _steps(self, chunk: int) -> Step:
        stack = self.chunk_size, self.state_size
        gradient, information = np.zeros(stack), np.zeros((*stack, self.state_size))
        for number, places, rows in self.members(chunk, self.is_used):
            own_gradient, own_information = self._linear(number, rows, ("gradient", "information"))
            order = self.roster.groups[number].summary.state.order
            information[places, : len(order), : len(order)] = own_information.take(order, 1).take(order, 2)
            gradient[places, : len(order)] = own_gradient[:, order]
        return Step(self.roots(chunk), Quadratic(np.zeros(self.chunk_size), gradient, information))

    def _probes(self, chunk: int, spacing_s: Float[np.ndarray, " step"]) -> Probe:
        state_block = np.full((self.chunk_size, self.state_size), -1)
        whitened_block = np.full((self.chunk_size, self.whitened_size), -1)
        for number, places, _ in self.members(chunk):
            state = self.roster.groups[number].summary.state
            state_block[places, : len(state.state_block)] = state.state_block
            whitened_block[places, : len(state.whitened_block)] = state.whitened_block
        generator = np.random.default_rng([int(self.roster.checksum[:16], 16), chunk])
        normals = generator.standard_normal((self.chunk_size, self.whitened_size, _NOISE_DRAWS))
        return Probe(state_block, whitened_block, spacing=self._cut(spacing_s, chunk, 1.0), normals=normals)
