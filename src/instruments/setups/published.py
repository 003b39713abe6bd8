"""The a priori climatologies that others have published, and that a setup can name. We hold only their addresses."""

import functools
from pathlib import Path
from typing import NamedTuple


class Published(NamedTuple):
    """One climatology, which has a file for each of its gases."""

    name: str
    contents: str
    owner: str
    terms: str
    repository: str  # on GitHub
    commit: str
    path: str  # in the repository, with {gas} where that varies
    stand_in: str  # how the built-in climatologies differ from it
    has_spread: bool = False
    latitude_deg: float | None = None  # if it is for one place

    @property
    def checksums(self) -> dict[str, str]:
        """The SHA-256 of each gas's file."""
        return {gas: checksum for name, gas, checksum in _checksum_rows() if name == self.name}

    def file_name(self, gas: str) -> str:
        return self.path.format(gas=gas).rpartition("/")[2]

    def address(self, gas: str) -> str:
        return f"https://raw.githubusercontent.com/{self.repository}/{self.commit}/{self.path.format(gas=gas)}"

    @property
    def command(self) -> str:
        return f"mesoline apriori download {self.name}"


_CHALMERS_TERMS = "MIT licence, copyright 2020 Chalmers University of Technology"
_ALL = [
    Published(
        name="bern-waccm",
        contents="WACCM's ozone above Bern for each day of the year, by day and by night, with its standard deviation",
        owner="University of Bern, Institute of Applied Physics. Cite Sauvageat et al. (2022)",
        terms="MIT licence, copyright 2019-2022 University of Bern, Institute of Applied Physics, Eric Sauvageat",
        repository="leric2/GROMORA-harmo",
        commit="21077964d6625561eb1171795c005ed6032f4f91",
        path="files/waccm_o3_climatology.nc",
        stand_in="has no day and night, between which ozone changes several times over in the mesosphere",
        has_spread=True,
        latitude_deg=46.95,
    ),
    Published(
        name="grieco-mipas",
        contents="Zonal means of MIPAS's CO for 18 latitudes and 12 months, from 18 km up",
        owner="The Odin/SMR team at Chalmers University of Technology. Cite Grieco et al. (2020)",
        terms=_CHALMERS_TERMS,
        repository="Odin-SMR/odin-api",
        commit="737f250a4b85c8ffa4e1b49319c56b0a334891b4",
        path="src/test/fixtures/apriori_CO_mipas.mat",
        stand_in="is up to four times too rich in the winter mesosphere",
    ),
    Published(
        name="odin-smr",
        contents="The tables of Odin/SMR's operational retrieval, by latitude and month",
        owner="The Odin/SMR team at Chalmers University of Technology",
        terms=_CHALMERS_TERMS,
        repository="Odin-SMR/qsmr-data",
        commit="cb53ce30ee0f2510749c0f6b24e6da384233864d",
        path="DataPrecalced/SpeciesApriori/Bdx/apriori_{gas}.mat",
        stand_in="is blended from only five reference atmospheres",
    ),
]
PUBLISHED = {published.name: published for published in _ALL}


@functools.cache
def _checksum_rows() -> list[list[str]]:
    text = Path(__file__).with_name("published_checksums.txt").read_text(encoding="utf-8")
    return [line.split() for line in text.splitlines() if not line.startswith("#")]


def find_published(name_or_path: str) -> Published | None:
    """The climatology of this name. A loaded setup has made every path absolute, so no path looks like a name."""
    return PUBLISHED.get(name_or_path.strip().lower().replace("_", "-"))
