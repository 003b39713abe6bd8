"""Downloading a published a priori on request, and finding it again. Reading one never uses the network."""

import hashlib
import logging
import os
from pathlib import Path

import platformdirs

from instruments.setups.published import Published
from rtcore.errors import InputError

_TIMEOUT_S = 60


def download_folder(published: Published) -> Path:
    """It is not in the cache, because that may be deleted at any time."""
    folder = os.environ.get("MESOLINE_DATA") or platformdirs.user_data_dir("mesoline")
    return Path(folder, "apriori", published.name)


def is_downloaded(published: Published, gas: str) -> bool:
    path = download_folder(published) / published.file_name(gas)
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == published.checksums[gas]


def require_gas(published: Published, gas: str) -> None:
    if gas not in published.checksums:
        raise InputError(f"{published.name} has no {gas}, only {', '.join(published.checksums)}. Name another source.")


def downloaded_file(published: Published, gas: str) -> str:
    """The path of a gas's file. If that is missing or damaged, the error gives the command that fetches it."""
    require_gas(published, gas)
    path = download_folder(published) / published.file_name(gas)
    if not is_downloaded(published, gas):
        state = f"is damaged in {path}" if path.exists() else "has not been downloaded"
        raise InputError(f"the {gas} of {published.name} {state}. Run: {published.command}")
    return str(path)


def download(published: Published, gas: str, mirror: str | None = None) -> Path:
    """Fetch a gas's file, unless a sound copy is there. `mirror` is the address of a folder that holds the files."""
    import pooch

    require_gas(published, gas)
    if mirror and not mirror.startswith(("http://", "https://")):
        raise InputError(f"'{mirror}' is not a web address. Begin it with https://.")
    name, folder = published.file_name(gas), download_folder(published)
    address = f"{mirror.rstrip('/')}/{name}" if mirror else published.address(gas)
    pooch.get_logger().setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_S)
    try:
        return Path(pooch.retrieve(address, f"sha256:{published.checksums[gas]}", name, folder, downloader=downloader))
    except OSError as error:  # which includes every error of the network
        raise InputError(
            f"{address} could not be fetched into {folder}: {error}. Check the connection and that folder, or copy the "
            "file there yourself."
        ) from None
    except ValueError:
        raise InputError(
            f"{address} gave a file with another checksum, so it was not kept. Try again, or use another --mirror."
        ) from None
