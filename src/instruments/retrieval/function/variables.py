"""The keys that a function varies: their first values, their checks, and their way into a retrieval's inputs."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from instruments.elements.setup import PlacedEntry
from instruments.elements.spectroscopy import CoefficientEntry
from instruments.forward.model import ForwardModel, Observation
from instruments.planning.planned import Varied
from instruments.retrieval.function.bindings import HELD, Binding, bind, lines_of
from instruments.retrieval.function.inputs import Inputs, derive, inputs_of
from instruments.retrieval.function.keys import Key, find_key
from instruments.retrieval.function.served import is_served
from instruments.retrieval.function.trees import value_at, with_value_at
from instruments.retrieval.inputs.magnetic import magnetic_field_t
from instruments.retrieval.inputs.preparation import Prepared
from instruments.retrieval.inputs.screening import Screened
from instruments.setups.schema import ROLES
from oem.staging import dependencies
from rtcore import Atmosphere
from rtcore.absorption.coefficients import coefficients_of
from rtcore.arrays import Array
from rtcore.errors import InputError, InputWarning, choose, collect_input_warnings, suggest

Values: TypeAlias = dict[str, jax.Array]


@contextlib.contextmanager
def _name_in_errors(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot vary {key}: {error}") from None


class Variables:
    def __init__(self, member: Prepared, air: Atmosphere, texts: Sequence[str]) -> None:
        self._keys: list[Key] = []
        for text in dict.fromkeys(texts):
            with _name_in_errors(text):
                self._keys.append(find_key(text, member.planned.setup))
        self._keys.sort(key=_turn_of)
        self._changed_models = self._find_changed_models(member)
        self.member = self._plan_again(member, air)
        self.found = inputs_of(self.member, air)
        self._bindings: dict[str, Binding] = {}
        starts = {}
        for key in self._keys:
            with _name_in_errors(key.text):
                binding = self._bindings[key.text] = bind(key, self.found, self.member.planned)
                starts[key.text] = (_named_part(binding.start, key) - key.offset) / key.factor
        self.starts = {text: starts[text] for text in texts}
        self._refuse_twins()
        for key in self._keys:
            with _name_in_errors(key.text):
                self._check_effect(key)

    def _entry_of(self, key: Key, member: Prepared) -> PlacedEntry | None:
        place = ".".join(map(str, key.path[:2]))
        return next((placed for placed in member.planned.setup.placed_entries() if placed.place == place), None)

    def _find_changed_models(self, member: Prepared) -> set[str]:
        names, known = set(), coefficients_of(member.planned.model.absorber)
        for key in self._keys:
            placed = self._entry_of(key, member)
            with _name_in_errors(key.text):
                if key.path[:2] == ("absorption", "coefficients"):
                    names.add(choose(key.path[2], known, "model in absorption.models:"))
                elif placed and isinstance(placed.entry, CoefficientEntry) and key.path[2:] == ("value",):
                    names.add(choose(placed.entry.model, known, "model in absorption.models:"))
        return names

    def _plan_again(self, member: Prepared, air: Atmosphere) -> Prepared:
        """Give the grids room for the values of entries, and take the varied lines out of the table."""
        planned = member.planned
        lines = np.full(
            len(planned.spectroscopy.lines), bool(self._changed_models - planned.model.absorber.models.keys())
        )
        for key in (key for key in self._keys if key.path[:2] == ("absorption", "line") and key.path[2:]):
            lines |= lines_of(planned.setup.absorption.line[key.path[2]], planned)
        of_values = [key for key in self._keys if key.path[0] in ROLES[1:] and key.path[2:] == ("value",)]
        varied = Varied(frozenset(f"{key.path[0]}.{key.path[1]}" for key in of_values), lines)
        if varied.places or lines.any():
            again = collect_input_warnings(lambda: planned.plan_again(varied))[0]  # they were shown the first time
            planned = again.for_air(member.observation.levels)
        if any("mixing" in str(key.path[-1]) for key in self._keys):  # an absorber lacks the columns that no line uses
            unused = {
                name: planned.spectroscopy.lines.column(name) for name in ("air_mixing_per_pa", "mixing_exponent")
            }
            path = ("model", "absorber", "lines")
            planned = with_value_at(planned, path, unused | value_at(planned, path))
        observation = member.observation
        if planned is not member.planned:  # a magnetic field may lie on the path's nodes
            screened = Screened(member.geometry, member.spectra, member.place)
            observation = dataclasses.replace(observation, magnetic_field_t=magnetic_field_t(screened, planned, air))
        return dataclasses.replace(member, planned=planned, observation=observation)

    def _refuse_twins(self) -> None:
        seen: dict[tuple, str] = {}
        for key in self._keys:
            if (twin := seen.setdefault((str(self._bindings[key.text].paths[0]), key.position), key.text)) != key.text:
                raise InputError(f"{twin} and {key.text} name the same number. Keep one.")

    def _check_effect(self, key: Key) -> None:
        """An entry reads its own keys. Only tracing tells whether it can follow this one."""
        if not (placed := self._entry_of(key, self.member)):
            return
        acting = {one.place: one for one in self.member.planned.entries}.get(placed.place)
        if "sigma" in str(key.path[2]) and (acting is None or acting.role == "fixed"):
            message = f"{key.text} has no effect on a retrieval, so its derivatives are zero. Retrieve that entry."
            warnings.warn(message, InputWarning, stacklevel=5)
            return

        def model_at(value: Array) -> Any:
            varied = self.apply({key.text: jnp.asarray(value)}, self.held_arrays())
            return varied.model, varied.observation.ripples

        try:
            has_effect = any(dependencies(model_at, jnp.asarray(self.starts[key.text])))
        except jax.errors.JAXTypeError:
            has_effect = False
        if not has_effect:
            raise InputError(HELD if acting else "that entry has no effect on a retrieval. Retrieve or fix it.")

    def held_arrays(self) -> tuple[ForwardModel, Observation]:
        """What a program takes as arguments. The ripples stay constants, so that an absent one costs nothing."""
        model, observation = self.found.model, jax.tree.map(np.asarray, self.found.observation)
        return dataclasses.replace(model, ripples=()), dataclasses.replace(observation, ripples=None)

    def check(self, values: Mapping[str, Any]) -> Values:
        """The user's values as arrays. A key that they lack keeps its first value."""
        if not isinstance(values, Mapping):
            raise InputError(
                "the function takes a dictionary of values first. Call function(values) or function(values, y)."
            )
        for text in values.keys() - self.starts.keys():
            raise InputError(
                f"'{text}' is not among the keys that were given to as_function. {suggest(text, self.starts)}"
            )
        checked = {}
        for key in self._keys:
            start, value = self.starts[key.text], jnp.asarray(values.get(key.text, self.starts[key.text]), "f8")
            if value.size == 1:
                value = jnp.broadcast_to(value.reshape(()), start.shape)
            if value.shape != start.shape and value.shape != self._channel_shape(key):
                raise InputError(
                    f"the value of {key.text} has the shape {value.shape}, and must have {start.shape}. For many "
                    "values, use jax.vmap."
                )
            checked[key.text] = value
        return checked

    def _channel_shape(self, key: Key) -> tuple[int, ...] | None:
        """The noise may have a value for each channel of level 1."""
        if "noise" not in key.path:
            return None
        band = self.found.setup.bands[key.path[1] + 1 if key.path[0] == "band" else 0]
        origin = self.member.spectra[band.name].origin
        return origin.shape[1:] if origin and key.path[-1] in ("scale", "sigma_k") else None

    def apply(self, values: Values, held: tuple[ForwardModel, Observation]) -> Inputs:
        found = self.found
        varied = found._replace(
            model=dataclasses.replace(held[0], ripples=found.model.ripples),
            observation=dataclasses.replace(held[1], ripples=found.observation.ripples),
        )
        keys = [key for key in self._keys if key.text in values]
        for key in keys:
            value = key.factor * values[key.text] + key.offset
            for path in self._bindings[key.text].paths:
                whole = value
                if key.position is not None:
                    before = jnp.array(value_at(varied, path))
                    whole = jnp.atleast_1d(before).at[key.position].set(value).reshape(before.shape)
                varied = with_value_at(varied, path, whole)
        return derive(varied, found, self.member, {key.path[:2] for key in keys})

    def are_served(self, values: Values, inputs: Inputs) -> Bool[Array, ""]:
        """Whether a setup could have these values, and whether the grids serve them."""
        served = is_served(
            inputs.model, inputs.observation, self.member.planned, self.found.observation, sorted(self._changed_models)
        )
        for key in self._keys:
            value, (low, high) = key.factor * values[key.text] + key.offset, self._bindings[key.text].limits
            served &= jnp.all((value >= low) & (value <= high))
        return served


def _named_part(numbers: np.ndarray, key: Key) -> np.ndarray:
    """The number or the numbers that a key names. A list of one counts as a number."""
    if key.position is None:
        return numbers.reshape(()) if numbers.size == 1 else numbers
    if key.position >= len(listed := np.atleast_1d(numbers)):
        raise InputError(f"it has only {len(listed)} values, which are counted from 0. Correct the index.")
    return np.asarray(listed[key.position])


def _turn_of(key: Key) -> tuple:
    """Of two keys that reach the same number, the later one holds.

    That is one number of a list after the whole list, a later [[absorption.line]] after an earlier one, and the
    exponent in the pure gas after that in air, which it may follow.
    """
    of_line = key.path[2:3] if key.path[:2] == ("absorption", "line") else ()
    return key.position is not None, of_line, key.path[-1] == "self_temperature_exponent"
