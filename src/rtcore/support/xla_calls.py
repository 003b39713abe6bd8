"""Reading XLA's call of a loop that Numba has compiled, so that the loop is one operation of a program.

This follows XLA's foreign function interface for C. Its header is `xla/ffi/api/c_api.h`, in `jax.ffi.include_dir()`.
All places below are in words of eight bytes. No Python runs during a call, so nothing in it may raise an error.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from rtcore.support.numba_loops import loop_part

_INTERFACE_VERSION = 3 << 32  # 0.3, as two integers of four bytes
_EXTENSION, _ARGUMENTS, _RESULTS = 1, 9, 14  # in a call
_EXTENSION_KIND, _METADATA = 1, 3  # in an extension
_ASKS_FOR_METADATA = 1
_VERSION_SIZE, _VERSION_EXTENSION, _VERSION = 1, 2, 3  # in the metadata
_DATA, _SIZES = 3, 5  # in a buffer
_WORDS = 16  # more than is read of any of these


def _typed_conversion(_: Any, address: Any) -> Any:
    def convert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), convert


_as_pointer: Any = intrinsic(_typed_conversion)


@loop_part
def _words(address: int) -> np.ndarray:
    return numba.carray(_as_pointer(address), _WORDS, np.int64)


@loop_part
def answer_any_question(call: int) -> bool:
    """XLA makes a first call without arrays, to ask for the version. Answer it, and tell whether this is that call."""
    extension = _words(call)[_EXTENSION]
    if extension == 0 or _words(extension)[_EXTENSION_KIND] & 0xFFFFFFFF != _ASKS_FOR_METADATA:
        return False
    metadata = _words(_words(extension)[_METADATA])
    metadata[_VERSION_SIZE], metadata[_VERSION_EXTENSION], metadata[_VERSION] = 3 * 8, 0, _INTERFACE_VERSION
    return True


@loop_part
def _array(buffers: int, number: int) -> np.ndarray:
    buffer = _words(_words(buffers)[number])
    sizes = _words(buffer[_SIZES])
    return numba.carray(_as_pointer(buffer[_DATA]), (sizes[0], sizes[1], sizes[2], sizes[3]), np.float64)


@loop_part
def argument(call: int, number: int) -> np.ndarray:
    """One of the arrays of a call. Each holds float64 along four axes, which keeps the compilation short."""
    return _array(_words(call)[_ARGUMENTS], number)


@loop_part
def result(call: int, number: int) -> np.ndarray:
    """One of the arrays that a call must fill, set to zero."""
    array = _array(_words(call)[_RESULTS], number)
    values = numba.carray(_as_pointer(array.ctypes.data), array.size, np.float64)
    for index in range(array.size):
        values[index] = 0.0
    return array
