"""Digests of everything that results depend on, apart from the spectra. They show whether earlier work is valid."""

import inspect
from pathlib import Path
from typing import Any

import jax
import numpy as np

from instruments.atmospheres.source import is_weather
from instruments.elements.installed import InstalledEntry
from instruments.elements.setup import Setup
from instruments.files.atmospheres.weather import WeatherFile
from instruments.files.datasets import odin_json
from instruments.files.datasets.product import code_stamp
from instruments.files.inputs import NETCDF_SUFFIXES, files_of_setup, list_files, odin_weather_files
from instruments.forward.element import Element
from instruments.forward.scene import Scene
from instruments.pipeline import AnyRetrieval, JointRetrieval
from instruments.setups.load import as_toml, with_periods
from rtcore.support.cache import digest


def file_identity(path: Path) -> list[Any]:
    """Identify a file by its path, size and time of change, because it is too large to read whole."""
    status = path.stat()
    return [str(path.resolve()), status.st_size, status.st_mtime_ns]


def fingerprint(retrieval: AnyRetrieval, options: Any) -> str:
    """Return a digest of the setup, its files other than the weather, the user's own code, and mesoline's code."""
    if isinstance(retrieval, JointRetrieval):
        of_each = [
            (fingerprint(one, options), WeatherState(one.setup).of_all()) for one in retrieval.retrievals.values()
        ]
        return digest([retrieval.pipeline.setup_text, of_each])
    setup = retrieval.setup
    weather = set(_weather_files(setup))
    files = [digest(file.read_bytes()) for file in files_of_setup(setup) if file not in weather]
    elements = [*retrieval.elements, *_installed_elements(setup)]
    scene = retrieval.pipeline.setup_scene() if elements else None
    of_elements = [_element_digest(element, scene) for element in elements if scene]
    return digest([as_toml(setup), files, of_elements, own_code_digest(setup), str(options), code_stamp()])


def own_code_digest(setup: Setup) -> str:
    """Return a digest of the setup's absorbers, line shapes and kinds that are not ours, the same on every machine."""
    functions = [own for one in _of_every_period(setup) for own in one.absorption.own_physics.functions]
    return digest([functions, list(map(_source_of, _installed_elements(setup)))])


def _installed_elements(setup: Setup) -> list[Element]:
    entries = [placed for one in _of_every_period(setup) for placed in one.placed_entries()]
    return [one.entry.element(one.element_name) for one in entries if isinstance(one.entry, InstalledEntry)]


def _source_of(element: Element) -> str:
    try:
        return inspect.getsource(type(element))
    except (OSError, TypeError):  # typed at a prompt
        return ""


def _element_digest(element: Element, scene: Scene) -> str:
    """Return a digest of an element's code, its values, and its effect at one state.

    The effect also shows a change in any other code that the element calls.
    """
    apriori, covariance = element.apriori(scene), element.covariance(scene)
    state = apriori + np.sqrt(np.diag(covariance)) * np.cos(1 + np.arange(len(apriori)))
    effects = apriori, covariance, element.apply(state, scene), element.reported(state, scene), element.in_range(state)
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves((element, effects))]
    return digest([element.name, element.unit_name(), _source_of(element), arrays])


def _of_every_period(setup: Setup) -> list[Setup]:
    return [setup, *(with_periods(setup, (index,)) for index in range(len(setup.period)))]


def _weather_files(setup: Setup) -> list[Path]:
    paths = [path for one in _of_every_period(setup) for path in one.atmosphere.file or [] if is_weather(path)]
    return odin_weather_files(paths) or list_files(paths, NETCDF_SUFFIXES)


def _times_of(weather: Path) -> np.ndarray:
    if odin_json.is_json(weather):
        return np.array([one.times() for one in odin_json.require_objects(weather, odin_json.WEATHER)])
    return WeatherFile.of(weather).times


class WeatherState:
    """A setup's weather files as they are now. A new file for tomorrow does not change yesterday's results."""

    def __init__(self, setup: Setup) -> None:
        self._identities = {file: file_identity(file) for file in _weather_files(setup)}
        gap_s = max(one.atmosphere.max_gap_s for one in _of_every_period(setup)) if self._identities else 0
        self._reach = np.timedelta64(round(min(gap_s, 1e10)), "s")
        self._times: dict[Path, np.ndarray] = {}

    def __bool__(self) -> bool:
        return bool(self._identities)

    def of_all(self) -> str:
        return digest(list(self._identities.values()))

    def around(self, times: np.ndarray) -> str:
        """Return a digest of the weather files that spectra at these times may use."""
        times = times[~np.isnat(times)]
        if not (times.size and self._identities):
            return ""
        self._times = self._times or {file: _times_of(file) for file in self._identities}
        first, last = times.min() - self._reach, times.max() + self._reach
        used = [file for file, own in self._times.items() if np.any((own >= first) & (own <= last))]
        return digest([self._identities[file] for file in used])
