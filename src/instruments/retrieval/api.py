"""`Retrieval`: a setup, ready to simulate and to retrieve."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from instruments.atmospheres.source import with_atmosphere_files
from instruments.files.joining import joined
from instruments.files.level1 import measurements_of
from instruments.files.measurement import Measurement
from instruments.files.product import Product, stamp
from instruments.files.times import as_time
from instruments.forward.scene import Element
from instruments.planning.planner import Engines
from instruments.retrieval import estimate, screening
from instruments.retrieval.level2 import level2_of
from instruments.retrieval.prepare import Prepared, prepare
from instruments.retrieval.programs import Batching, run
from instruments.retrieval.simulation import simulated
from instruments.retrieval.stages import Stages
from instruments.setups.load import active_periods, as_toml, load_setup, with_periods
from instruments.setups.schema import Setup
from instruments.status import Outcome
from oem import Status
from rtcore import Atmosphere, LineList
from rtcore.errors import InputError
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray

Atmospheres = Atmosphere | Sequence[Atmosphere] | None
_AT_ONCE = 256
_NOT_ATTEMPTED = (Status.NO_MEASUREMENT, Outcome.INVALID_SPECTRUM, Outcome.INVALID_GEOMETRY, Outcome.NO_ATMOSPHERE)


class Retrieval:
    """A setup with its planned grids and compiled programs. Keep one for as long as the setup stays the same.

    Args:
        setup: a TOML file, the name of a built-in instrument, a dictionary or a `Setup`.
        changes: dotted keys and their values, as for `--set`.
        atmosphere: files that replace the setup's, as for `--atmosphere`.
        elements: state elements of your own, retrieved along with the setup's.
        like: a retrieval of a similar setup, whose grids and compiled programs are reused where they serve.
    """

    def __init__(
        self,
        setup: PathLike | Setup | Mapping[str, Any],
        changes: Mapping[str, Any] | None = None,
        *,
        atmosphere: PathLike | Sequence[PathLike] = (),
        elements: Sequence[Element] = (),
        like: "Retrieval | None" = None,
    ) -> None:
        self.setup = load_setup(setup, changes)
        files = [
            os.fspath(path) for path in ([atmosphere] if isinstance(atmosphere, str | os.PathLike) else atmosphere)
        ]
        if files:
            self.setup = load_setup(self.setup, {"atmosphere.file": with_atmosphere_files(self.setup, files)})
        self.elements, self._like = tuple(elements), like
        self._engines: dict[tuple[int, ...], Engines] = {}
        self._setup_text = as_toml(self.setup)

    def retrieve(
        self, level1: Any, atmospheres: Atmospheres = None, *, spectra: bool = True, batching: Batching | None = None
    ) -> "xarray.Dataset":
        """Level 2, with one `time` for each spectrum. A spectrum that fails is flagged in `status` and `reason`.

        Args:
            level1: files, a dataset, or an array [spectrum, channel] or [spectrum, view, channel] in kelvin.
            atmospheres: one for all spectra, or one for each, in place of the setup's.
            spectra: whether to keep the measurement and its fit.
        """
        return require_attempt(self._retrieved(level1, atmospheres, spectra, batching or Batching())).to_xarray()

    def simulate(
        self,
        atmosphere: Atmosphere | None = None,
        *,
        time: Any = None,
        zenith_angle_deg: Any = None,
        tangent_altitude_m: Any = None,
        jacobians: bool = False,
        noise_seed: int | None = None,
    ) -> "xarray.Dataset":
        """The spectrum at the a priori state, with noise if there is a seed. `retrieve` takes it as level 1."""
        views = (
            None if own is None else np.atleast_1d(np.array(own, float))
            for own in (zenith_angle_deg, tangent_altitude_m)
        )
        conditions = Measurement({}, as_time(time), zenith_deg=next(views), tangent_altitude_m=next(views))
        return self._simulation(conditions, atmosphere, jacobians, noise_seed).to_xarray()

    def atmosphere(
        self, time: Any = None, latitude_deg: float = math.nan, longitude_deg: float = math.nan
    ) -> Atmosphere:
        """The a priori atmosphere at a time and place; by default, the setup's."""
        conditions = Measurement(bands={}, time=as_time(time), latitude_deg=latitude_deg, longitude_deg=longitude_deg)
        return self._engines_for(conditions).atmospheres.at(screening.place_of(conditions, self.setup))[0]

    def lines(self) -> LineList:
        """The lines that the model uses. Those selected from the built-in catalogue come strongest first."""
        return self._engines_for(Measurement({})).own().spectroscopy.lines

    def stages(self, level1: Any, atmosphere: Atmosphere | None = None) -> Stages:
        """The first spectrum's forward model, Jacobian and covariances, as JAX functions and arrays."""
        own = next(self._prepared(list(itertools.islice(measurements_of(level1, self.setup), 1)), atmosphere))[0]
        if own.rejection:
            raise InputError(f"{own.measurement.source}: {own.rejection}")
        return Stages(own.engine.model, own.observation)

    # The rest serves the commands and the workbench.

    def _engines_for(self, measurement: Measurement) -> Engines:
        periods = active_periods(self.setup, screening.place_of(measurement, self.setup).time)
        if periods not in self._engines:
            like = self._like._engines.get(periods) if self._like else None
            self._engines[periods] = Engines(with_periods(self.setup, periods), self.elements, like)
        return self._engines[periods]

    def _prepared(
        self, level1: Any, atmospheres: Atmospheres = None, uncertainties: bool = False
    ) -> Iterator[list[Prepared]]:
        if not (self.setup.retrieve or self.elements):
            raise InputError("the setup retrieves nothing. Add a [[retrieve]] entry.")
        pairs = _paired(measurements_of(level1, self.setup), atmospheres)
        found = False
        while chunk := list(itertools.islice(pairs, _AT_ONCE)):
            found = True
            yield [prepare(self._engines_for(own), own, air, uncertainties) for own, air in chunk]
        if not found:
            raise InputError("there is no spectrum to retrieve. Check the input.")

    def _retrieved(self, level1: Any, atmospheres: Atmospheres, spectra: bool, batching: Batching) -> Product:
        function = estimate.retrieve_with_fits if spectra else estimate.retrieve_without_fits

        def retrieved(group: list[Prepared]) -> Product:
            results = run(function, group[0].engine.model, [own.observation for own in group], batching)
            return level2_of(group, group[0].engine.setup, results, spectra)

        title = "Profiles retrieved from microwave spectra"
        return joined([self._by_engine(own, retrieved, "level2", title) for own in self._prepared(level1, atmospheres)])

    def _by_engine(
        self, prepared: list[Prepared], work: Callable[[list[Prepared]], Product], kind: str, title: str
    ) -> Product:
        """`work` on each group of spectra that share a program, with the rows back in their order."""
        groups: dict[Any, list[int]] = {}
        for row, own in enumerate(prepared):
            key = own.observation and (
                own.engine,
                float(own.observation.views_used),
                jax.tree.structure(own.observation),
            )
            groups.setdefault(key, []).append(row)
        members = {key: [prepared[row] for row in rows] for key, rows in groups.items()}
        product = joined(
            [work(group) if key else level2_of(group, self.setup, None, False) for key, group in members.items()]
        )
        product = product if len(groups) == 1 else product.rows(np.argsort(np.concatenate(list(groups.values()))))
        return self._stamped(product, kind, title)

    def _simulation(
        self, conditions: Measurement, air: Atmosphere | None, jacobians: bool, noise_seed: int | None
    ) -> Product:
        product = simulated(
            engines=self._engines_for(conditions),
            conditions=conditions,
            air=air,
            jacobians=jacobians,
            noise_seed=noise_seed,
        )
        return self._stamped(product, "simulation", "A simulated microwave spectrum")

    def _stamped(self, product: Product, kind: str, title: str) -> Product:
        attrs = stamp(kind, title) | {"instrument": self.setup.name, "setup": self._setup_text}
        if self.elements:
            attrs["own_elements"] = ", ".join(f"{own.name} ({type(own).__name__})" for own in self.elements)
        return Product(product.variables, attrs | product.attrs)


def _paired(
    measurements: Iterable[Measurement], atmospheres: Atmospheres
) -> Iterator[tuple[Measurement, Atmosphere | None]]:
    if atmospheres is None or isinstance(atmospheres, Atmosphere):
        yield from zip(measurements, itertools.repeat(atmospheres))
        return
    for own, air in itertools.zip_longest(measurements, atmospheres):
        if own is None or air is None:
            raise InputError(
                f"there are {len(atmospheres)} atmospheres, but not as many spectra. Give one, or one for each."
            )
        yield own, air


def attempted(status: np.ndarray) -> np.ndarray:
    return ~np.isin(status, _NOT_ATTEMPTED)


def require_attempt(level2: Product) -> Product:
    """A result in which no spectrum even reached the solver is a refusal of the input."""
    if not attempted(level2["status"]).any():
        raise InputError(f"{level2['level1_source'][0]}: {level2['reason'][0]}")
    return level2
