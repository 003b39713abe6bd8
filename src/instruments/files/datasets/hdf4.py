"""HDF4 files of plain arrays, through pyhdf, which only the extra `geoms` installs."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from instruments.files.datasets.containers import NAMELESS
from instruments.files.datasets.netcdf import Group, check_declared_sizes
from instruments.files.datasets.product import Product, Variable
from rtcore.errors import InputError
from rtcore.text.decode import PathLike


def require_pyhdf() -> Any:
    try:
        from pyhdf import SD
    except ImportError:
        raise InputError('GEOMS files need pyhdf. Install it with: pip install "mesoline[geoms]"') from None
    return SD


class _Array:
    """A data set that is read whole when it is indexed."""

    def __init__(self, dataset: Any, shape: tuple[int, ...]) -> None:
        self._dataset, self.shape = dataset, shape

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._dataset.get())[index]


@contextlib.contextmanager
def open_hdf4(path: PathLike) -> Iterator[Group]:
    library, file = require_pyhdf(), None
    try:
        file = library.SD(str(path))
        variables = {}
        for name, (_, shape, _, _) in file.datasets().items():
            dataset = file.select(name)
            variables[name] = Variable((NAMELESS,) * len(shape), _Array(dataset, tuple(shape)), dataset.attributes())
        product = Product(variables, file.attributes())
        check_declared_sizes(product, str(path))
        yield Group(product, str(path))
    except library.HDF4Error as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    finally:
        if file is not None:
            file.end()


def write_hdf4(product: Product, path: PathLike, name: str) -> None:
    """Write an HDF4 file that calls itself `name`.

    Numbers keep their NumPy types, in attributes too. Text must be ASCII, and not empty.
    """
    library = require_pyhdf()
    kinds = {"float32": library.SDC.FLOAT32, "float64": library.SDC.FLOAT64}

    def describe(target: Any, attrs: Mapping[str, Any]) -> None:
        for key, value in attrs.items():
            kind, plain = (
                (library.SDC.CHAR8, value) if isinstance(value, str) else (kinds[value.dtype.name], value.item())
            )
            target.attr(key).set(kind, plain)

    try:
        file = library.SD(str(path), library.SDC.WRITE | library.SDC.CREATE | library.SDC.TRUNC)
        try:
            describe(file, product.attrs)
            for key, variable in product.variables.items():
                dataset = file.create(key, kinds[variable.values.dtype.name], variable.values.shape)
                dataset[:] = variable.values
                describe(dataset, variable.attrs)
                dataset.endaccess()
        finally:
            file.end()
        _replace_own_path(path, name)
    except (library.HDF4Error, ValueError) as error:  # pyhdf reports a failed write as a ValueError
        raise OSError(str(error)) from None


def _replace_own_path(path: PathLike, name: str) -> None:
    """HDF4 stores the path that a file was created under. A file for a public archive must not show that."""
    from pyhdf import HDF, V

    file = HDF.HDF(str(path), HDF.HC.WRITE)
    with contextlib.ExitStack() as stack:
        stack.callback(file.close)
        groups = V.V(file)
        stack.callback(groups.end)
        whole = groups.attach(groups.findclass("CDF0.0"), write=1)
        stack.callback(whole.detach)
        whole._name = name  # noqa: SLF001  # pyhdf documents this attribute
    # The group's former record stays behind in the file, unused.
    former = os.fsencode(path)
    Path(path).write_bytes(Path(path).read_bytes().replace(former, bytes(len(former))))
