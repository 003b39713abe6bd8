"""Fetching lines from HITRAN through HAPI. Nothing else in `rtcore` uses the network."""

import contextlib
import io
import socket
import tempfile
from pathlib import Path

from rtcore.catalogues import read_lines
from rtcore.constants import HZ_PER_WAVENUMBER
from rtcore.errors import InputError
from rtcore.lines.isotopologues import molecule_numbers, quiet_hapi, species_name
from rtcore.lines.line_list import LineList

_TIMEOUT_S = 120


def download_lines(species: str, low_hz: float, high_hz: float, server: str | None = None) -> LineList:
    """Fetch every isotopologue's lines in a range from HITRAN. This needs the network.

    Args:
        species: a gas, such as "O3".
        low_hz: the lowest frequency.
        high_hz: the highest frequency.
        server: a web address that replaces HAPI's default.
    """
    species, hapi = species_name(species), quiet_hapi()
    if not 0 <= low_hz < high_hz:
        raise InputError(f"the range from {low_hz:g} to {high_hz:g} Hz is empty. Give the lower frequency first.")
    if server and not server.startswith(("http://", "https://")):
        raise InputError(f"'{server}' is not a web address. Begin it with https://.")
    ids = [entry[0] for (molecule, _), entry in hapi.ISO.items() if molecule == molecule_numbers()[species]]
    settings = dict(hapi.VARIABLES)
    timeout_s = socket.getdefaulttimeout()
    with tempfile.TemporaryDirectory() as folder:
        hapi.VARIABLES.update(BACKEND_DATABASE_NAME=folder, GLOBAL_HOST=server or settings["GLOBAL_HOST"])
        socket.setdefaulttimeout(_TIMEOUT_S)  # HAPI sets none
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                hapi.fetch_by_ids("download", ids, low_hz / HZ_PER_WAVENUMBER, high_hz / HZ_PER_WAVENUMBER)
            table = Path(folder, "download.data")
            return read_lines(table, [species])
        except Exception as error:  # HAPI raises nothing more specific
            raise InputError(
                f"no {species} lines came from {hapi.VARIABLES['GLOBAL_HOST']}. Check the connection, and that the "
                f"range holds lines. HAPI said: {error}"
            ) from None
        finally:
            hapi.VARIABLES.update(settings)
            socket.setdefaulttimeout(timeout_s)
