"""The atmosphere that a station's own file keeps beside its spectra."""

import numpy as np

from instruments.files.datasets.netcdf import Group
from instruments.files.level1.mapped_axes import LEVEL, TIME
from instruments.files.measurement import StoredAir
from rtcore.errors import InputError

GROUP = "mapped atmosphere"  # of a mapped file. Its variables have the keys of the setup's table.
_QUANTITIES = {"pressure": "pressure", "temperature": "temperature", "altitude": "length", "vmr": "mixing ratio"}


def quantity_of(key: str) -> str:
    return _QUANTITIES[key.partition(".")[0]]


def read_air(root: Group, rows: slice, count: int) -> list[StoredAir | None]:
    """The air of each of these `count` rows."""
    group = root.child(GROUP)
    if group is None:
        return [None] * count
    by_key = {}
    for key in group.product.variables:
        values = group.quantity(key, quantity_of(key), {TIME: rows})
        values = np.moveaxis(values, group.dims(key).index(LEVEL), -1)
        by_key[key] = np.broadcast_to(values, (count, values.shape[-1]))
    if len({values.shape for values in by_key.values()}) > 1:
        raise InputError(f"{root.source}: the variables of level1.atmosphere differ in length. Name those of one grid.")
    return [
        StoredAir(
            pressure_pa=by_key["pressure"][row],
            temperature_k=by_key["temperature"][row],
            altitude_m=by_key["altitude"][row] if "altitude" in by_key else None,
            vmr={key.removeprefix("vmr."): values[row] for key, values in by_key.items() if key.startswith("vmr.")},
        )
        for row in range(count)
    ]
