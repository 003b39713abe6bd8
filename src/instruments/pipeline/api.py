"""`Retrieval`, the main class for users: a setup that is ready to simulate and to retrieve."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
from jaxtyping import Float

from instruments.atmospheres.source import with_atmosphere_files
from instruments.elements.setup import Setup, load_setup_quietly
from instruments.execution.batches import Batching
from instruments.files.conventions.times import as_time
from instruments.files.measurement import Measurement
from instruments.forward.element import Element
from instruments.pipeline.function import function_of
from instruments.pipeline.pipeline import Atmospheres, Pipeline, require_attempt
from instruments.pipeline.stages import Stages
from instruments.retrieval.groups import Outputs
from instruments.retrieval.inputs import screening
from instruments.setups.load import read_setup
from instruments.setups.merge import dotted_keys
from instruments.setups.own_physics import OwnPhysics
from rtcore import Atmosphere, LineList
from rtcore.support.display import describe
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import jax
    import xarray


class Retrieval:
    """A setup that is ready to simulate and to retrieve.

    It reuses the compiled programs of similar setups by itself.

    Args:
        setup: a TOML file, the name of a built-in instrument, a dictionary or a loaded setup.
        changes: dotted keys and their values, as for `--set`.
        atmosphere: files that replace the setup's, as for `--atmosphere`.
        elements: state elements of your own, retrieved along with the setup's.
        absorbers: functions `f(air, frequency_hz)` that give a further absorption [point, frequency], in 1/m. Their
            further arguments whose defaults are floats are their coefficients. A dictionary gives them names.
        line_shape: a function `f(line, offset_hz)` of an `rtcore.LineState`, which gives the shape of every line, in
            1/Hz. It may have coefficients in the same way.
        like: a retrieval of a similar setup. Where its grids serve, they are kept, and are not planned again.

    Attributes:
        setup: the loaded setup, with the changes. It carries your absorbers and line shape.
        elements: your own state elements.
    """

    def __init__(
        self,
        setup: PathLike | Setup | Mapping[str, Any],
        changes: Mapping[str, Any] | None = None,
        *,
        atmosphere: PathLike | Sequence[PathLike] = (),
        elements: Sequence[Element] = (),
        absorbers: Sequence[Callable[..., Any]] | Mapping[str, Callable[..., Any]] = (),
        line_shape: Callable[..., Any] | None = None,
        like: "Retrieval | None" = None,
    ) -> None:
        changes = dict(changes or {})
        given = OwnPhysics.of(absorbers, line_shape) if absorbers or line_shape is not None else None
        if given and isinstance(setup, Setup):
            carried = setup.absorption.given_physics
            given = OwnPhysics(given.absorbers or carried.absorbers, given.shape or carried.shape)
        paths = [atmosphere] if isinstance(atmosphere, str | os.PathLike) else atmosphere
        if files := [os.fspath(path) for path in paths]:
            without_them = load_setup_quietly(setup, changes, given)  # some keys wait for the files
            changes.pop("atmosphere.file", None)
            changes["atmosphere.file"] = with_atmosphere_files(without_them, files)
        self.setup = read_setup(Setup, setup, changes, given)
        self.elements = tuple(elements)
        # For the workbench, runs and commands. It is not part of the public interface.
        self.pipeline: Pipeline = Pipeline(
            self.setup, self.elements, like.pipeline if like else None, dotted_keys(changes)
        )

    def __repr__(self) -> str:
        retrieved = [*self.setup.retrieved_prefixes(), *(element.name for element in self.elements)]
        return describe(self, name=self.setup.name, retrieves=retrieved, is_record=self.pipeline.is_linked)

    def retrieve(
        self, level1: Any, atmospheres: Atmospheres = None, *, spectra: bool = True, batching: Batching | None = None
    ) -> "xarray.Dataset":
        """Retrieve level 2, with one `time` for each spectrum.

        A spectrum that fails is flagged in `status` and `reason`.

        Args:
            level1: files, a dataset, or an array [spectrum, channel] or [spectrum, view, channel] in kelvin.
            atmospheres: one for all spectra, or one for each, in place of the setup's.
            spectra: whether to keep the measurement and its fit.
            batching: how spectra are split over calls and devices.
        """
        level2 = self.pipeline.retrieve(level1, Outputs(spectra), atmospheres=atmospheres, batching=batching)
        return require_attempt(level2).to_xarray()

    def simulate(
        self,
        atmosphere: Atmosphere | None = None,
        *,
        time: Any = None,
        zenith_angle_deg: npt.ArrayLike | None = None,
        tangent_altitude_m: npt.ArrayLike | None = None,
        azimuth_deg: npt.ArrayLike | None = None,
        jacobians: bool = False,
        noise_seed: int | None = None,
    ) -> "xarray.Dataset":
        """Simulate the spectrum `y` [view, channel], in K, at the a priori state.

        `retrieve` takes the result as level 1.

        Args:
            atmosphere: in place of the setup's.
            time: in UTC, as text, a `datetime` or a `numpy.datetime64`. By default, the setup's.
            zenith_angle_deg: [view] in place of the setup's views.
            tangent_altitude_m: [view] the same for a limb scan.
            azimuth_deg: [view] or one number, in place of the setup's.
            jacobians: whether to add `<prefix>_jacobian` [view, channel, level] for each retrieved profile, in K for
                each unit of mixing ratio, kelvin, m/s or kg/m³.
            noise_seed: if given, noise is added, drawn with this seed.
        """
        conditions = Measurement(
            bands={},
            view_azimuth_deg=_views(azimuth_deg),
            time=as_time(time),
            zenith_deg=_views(zenith_angle_deg),
            tangent_altitude_m=_views(tangent_altitude_m),
        )
        return self.pipeline.simulate(
            conditions, air=atmosphere, jacobians=jacobians, noise_seed=noise_seed
        ).to_xarray()

    def atmosphere(
        self, time: Any = None, latitude_deg: float = math.nan, longitude_deg: float = math.nan
    ) -> Atmosphere:
        """The a priori atmosphere at a time and place. By default, these are the setup's.

        Args:
            time: in UTC, as text, a `datetime` or a `numpy.datetime64`.
            latitude_deg: north.
            longitude_deg: east.
        """
        conditions = Measurement(bands={}, time=as_time(time), latitude_deg=latitude_deg, longitude_deg=longitude_deg)
        air, _ = self.pipeline.planner_for(conditions).atmospheres.at(screening.place_of(conditions, self.setup))
        return air

    def lines(self) -> LineList:
        """The lines that the model uses. Those that were selected come last, the strongest of them first."""
        return self.pipeline.planner_for(Measurement({})).for_setup().spectroscopy.lines

    def stages(self, level1: Any, atmosphere: Atmosphere | None = None) -> Stages:
        """Give the first spectrum's forward model, Jacobian and covariances, as JAX functions and arrays.

        Args:
            level1: as for `retrieve`.
            atmosphere: in place of the setup's.
        """
        prepared = self.pipeline.prepare_and_check_one(level1, atmosphere)
        return Stages(prepared.planned.line_by_line.model, prepared.observation)

    def as_function(
        self, level1: Any, keys: Sequence[str] = (), atmosphere: Atmosphere | None = None, *, spectra: bool = False
    ) -> tuple[Callable[..., dict[str, "jax.Array"]], dict[str, "jax.Array"]]:
        """Give the first spectrum's retrieval as a pure JAX function of some numbers of the setup, and their values.

        `function(values)` gives a dictionary of arrays under the names of level 2, without the dimension `time`, and
        `log_evidence`. `function(values, y)` retrieves another spectrum of the same conditions, laid out as in level 1.
        The bad channels, the ripple's covariance, an estimated noise and the grids are held as they were found.

        Args:
            level1: as for `retrieve`. With None, the function simulates the a priori spectrum for the values.
            keys: dotted keys of numbers, as for `--set`.
            atmosphere: in place of the setup's.
            spectra: whether the function also gives the measurement and its fit.
        """
        return function_of(self.pipeline, level1, keys, atmosphere, spectra=spectra)


def _views(given: npt.ArrayLike | None) -> Float[np.ndarray, " view"] | None:
    return None if given is None else np.atleast_1d(np.array(given, float))
