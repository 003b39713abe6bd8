"""Compiling a lowered program to machine code, with the options that suit our programs."""

import os
import re
from typing import Any

import jax

from rtcore.support.progress import announce

_CPU_OPTIONS = {
    # For hundreds of small operations, XLA's older kernels compile in half the time and memory, and run no slower.
    "xla_cpu_use_fusion_emitters": False,
    # These two use the widest vectors that the processor has, which halves the time of products and exponentials.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
# Before JAX 0.12, this pass removes the marks of `computed_once` before they have had their effect.
_REMOVES_BARRIERS = "cse_barrier_expander"
# This one removes a loop over a single line, and XLA then computes that line's shape again for every beam.
_REMOVES_LOOPS = "simplify-while-loops"
# This order of the operations needs a third less memory for a large limb scan, and is no slower there.
_LEAST_MEMORY = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}


@announce("Compiling, once for setups of this kind")
def compile_program(lowered: Any, quickly: bool = False, sums_lines: bool = False, is_large: bool = False) -> Any:
    """Compile a program. With `quickly`, that takes less time, but the program runs slower.

    `sums_lines` tells that the model has lines outside its table, and `is_large` that its arrays fill much memory.
    """
    if jax.default_backend() != "cpu":
        return lowered.compile()
    skipped = [*_skipped_by_the_user(), _REMOVES_BARRIERS, *[_REMOVES_LOOPS] * sums_lines]
    options = _CPU_OPTIONS | {"xla_disable_hlo_passes": ",".join(skipped)} | (_UNOPTIMISED if quickly else {})
    return _compile_with_known_options(lowered, options | (_LEAST_MEMORY if is_large else {}))


def _skipped_by_the_user() -> list[str]:
    """The passes that the environment switches off. Our own list would else replace that one."""
    return re.findall(r"--xla_disable_hlo_passes=[\"']?([\w,-]+)", os.environ.get("XLA_FLAGS", ""))[-1:]


def _compile_with_known_options(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile without the options that this version of XLA refuses. It refuses them at once, and names them."""
    try:
        return lowered.compile(compiler_options=options)
    except jax.errors.JaxRuntimeError as error:
        others = {name: value for name, value in options.items() if name not in str(error)}
        if others == options:
            raise
    return _compile_with_known_options(lowered, others)
