"""Columns as a spectrometer writes them: intermediate frequencies, and a switched receiver's ratios."""

import dataclasses
import warnings
from collections.abc import Callable

from instruments.files.measurement import Measurement
from instruments.setups.level1 import Level1
from rtcore.errors import InputError, InputWarning
from rtcore.text.table import Column, TextTable

INTERMEDIATE = Column("if_hz", "if intermediate_frequency", "frequency", required=True)
RATIO = Column("ratio", "ratio", "number", required=True, gaps=True, plausible=(-10, 10))
SYSTEM_TEMPERATURE = Column("system_temperature_k", "system_temperature tsys", "temperature")


def read_raw_table(
    table: TextTable, layout: Level1, read_plain: Callable[[TextTable], list[Measurement]]
) -> list[Measurement]:
    """Turn the table into one of frequencies and brightness temperatures, and read that with `read_plain`."""
    if is_intermediate := INTERMEDIATE.key in table.columns:
        table.columns["frequency_hz"] = table.columns.pop(INTERMEDIATE.key)
    flags = _scale_ratios(table, layout) if RATIO.key in table.columns else {}
    return [
        dataclasses.replace(
            one,
            bands={name: band._replace(is_intermediate=is_intermediate) for name, band in one.bands.items()},
            flags=flags,
        )
        for one in read_plain(table)
    ]


def _scale_ratios(table: TextTable, layout: Level1) -> dict[str, float]:
    """Put the brightness in the place of (signal − reference) / reference. Give the flags of that calibration."""
    system_k = table.columns.get(SYSTEM_TEMPERATURE.key, layout.system_temperature_k)
    if system_k is None:
        raise InputError(
            f"{table.source} holds ratios, which need the system temperature. Add a column system_temperature_k, or "
            "set level1.system_temperature_k."
        )
    table.columns["tb_k"] = system_k * table.columns.pop(RATIO.key)
    table.headers["tb_k"], table.further["tb_k"] = table.headers[RATIO.key], {}
    if SYSTEM_TEMPERATURE.key in table.columns:
        return {}
    warnings.warn(
        f"{table.source}: its ratios are not calibrated. They are multiplied by the setup's {system_k:g} K, and every "
        "amount is in proportion to that. Add the measured one as a column system_temperature_k.",
        InputWarning,
        stacklevel=2,
    )
    return {"system_temperature_measured": 0.0}
