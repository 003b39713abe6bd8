"""The global attributes of a GEOMS file: those that the station gives, and those that follow from the data."""

import datetime
import re

import numpy as np

from instruments.exports.metadata import Metadata, label_of, read_metadata
from instruments.files.datasets.product import FORMAT_VERSION
from rtcore.errors import InputError
from rtcore.support.cache import installed_version

_PEOPLE = [f"{role}_{item}" for role in ("PI", "DO", "DS") for item in ("NAME", "AFFILIATION", "ADDRESS", "EMAIL")]
_REQUIRED = [*_PEOPLE, "DATA_LOCATION", "DATA_SOURCE", "DATA_FILE_VERSION", "FILE_ACCESS"]
_OPTIONAL = [
    "DATA_DESCRIPTION",
    "DATA_MODIFICATIONS",
    "DATA_CAVEATS",
    "DATA_RULES_OF_USE",
    "DATA_ACKNOWLEDGEMENT",
    "DATA_QUALITY",
    "DATA_PROCESSOR",
    "FILE_PROJECT_ID",
    "FILE_DOI",
    "FILE_ASSOCIATION",
]
# They describe the template and its list of names, as in GROMORA's files for NDACC.
_OF_THE_TEMPLATE = {
    "DATA_DISCIPLINE": "ATMOSPHERIC.PHYSICS;REMOTE.SENSING;GROUNDBASED",
    "DATA_GROUP": "EXPERIMENTAL;PROFILE.STATIONARY",
    "DATA_TEMPLATE": "GEOMS-TE-MWR-003",
    "FILE_META_VERSION": "04R069;CUSTOM",
}
_IN_THE_NAME = {
    "DATA_SOURCE": (r"MWR\.[A-Za-z0-9]+_[\w.-]+", "MWR.O3_ABC001: the gas, your affiliation's acronym and a number"),
    "DATA_LOCATION": (r"[\w][\w.-]*", "NY.ALESUND, without spaces"),
    "DATA_FILE_VERSION": (r"\d{1,3}", "001"),
}
_MOST_CHARACTERS = 60_000  # HDF4 ends at 65,535


def station_attributes(metadata: Metadata) -> dict[str, str]:
    label = label_of(metadata)
    attrs = read_metadata(metadata, [*_REQUIRED, *_OPTIONAL, *_OF_THE_TEMPLATE])
    if missing := [name for name in _REQUIRED if name not in attrs]:
        raise InputError(f'{label} lacks {", ".join(missing)}, which GEOMS requires. Add each as NAME = "text".')
    for name, text in attrs.items():
        if odd := re.search(r"[^ -~\n\t]", text):
            raise InputError(
                f"{label}: {name} holds {odd[0]!r}, but GEOMS allows only ASCII. Spell the text with ASCII characters."
            )
        if len(text) > _MOST_CHARACTERS:
            raise InputError(f"{label}: {name} has over {_MOST_CHARACTERS} characters, the limit. Shorten it.")
    for name, (pattern, example) in _IN_THE_NAME.items():
        if not re.fullmatch(pattern, attrs[name]) or len(attrs[name]) > 60:
            raise InputError(
                f"{label}: {name} is '{attrs[name][:70]}'. It goes into the file's name; write it as {example}."
            )
    if attrs.get("DATA_TEMPLATE", _OF_THE_TEMPLATE["DATA_TEMPLATE"]) != _OF_THE_TEMPLATE["DATA_TEMPLATE"]:
        raise InputError(f"{label}: only {_OF_THE_TEMPLATE['DATA_TEMPLATE']} is written. Remove DATA_TEMPLATE.")
    attrs["DATA_FILE_VERSION"] = attrs["DATA_FILE_VERSION"].zfill(3)
    return _OF_THE_TEMPLATE | {name: " ".join(text.split()) for name, text in attrs.items()}


def gas_of(station: dict[str, str]) -> str:
    return station["DATA_SOURCE"].removeprefix("MWR.").partition("_")[0]


def global_attributes(
    station: dict[str, str], variables: list[str], start: np.datetime64, stop: np.datetime64
) -> dict[str, str]:
    """All global attributes of a file. GEOMS wants a blank for an optional one that is not given."""
    # In whole seconds that hold the whole span.
    first, last = (
        f"{time.astype('datetime64[s]').item():%Y%m%dT%H%M%SZ}" for time in (start, stop + np.timedelta64(999, "ms"))
    )
    parts = ["groundbased", station["DATA_SOURCE"], station["DATA_LOCATION"], first, last, station["DATA_FILE_VERSION"]]
    processor = f"mesoline {installed_version('mesoline')}, format version {FORMAT_VERSION}"
    return (
        dict.fromkeys([*_REQUIRED, *_OPTIONAL], " ")
        | station
        | {
            "DATA_VARIABLES": ";".join(variables),
            "DATA_START_DATE": first,
            "DATA_STOP_DATE": last,
            "DATA_PROCESSOR": ". ".join(filter(None, [processor, station.get("DATA_PROCESSOR")])),
            "FILE_NAME": "_".join(parts).lower() + ".hdf",
            "FILE_GENERATION_DATE": f"{datetime.datetime.now(datetime.UTC):%Y%m%dT%H%M%SZ}",
        }
    )
