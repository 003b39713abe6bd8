import jax
import numpy as np
import pytest

from instruments import Retrieval
from instruments.execution import compiling, programs
from rtcore.arrays import computed_once
from samples import SMALL


class Watched:
    """A lowered program that remembers the options that it was last given."""

    def compile(self, compiler_options):
        self.options = compiler_options
        return jax.jit(lambda x: 2 * x).lower(np.ones(2)).compile(compiler_options=compiler_options)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")
@pytest.mark.parametrize("refused", [{"xla_gone": True}, {"xla_cpu_experimental_ynn_fusion_type": "GONE"}])
def test_an_option_that_xla_refuses_costs_none_of_the_others(monkeypatch, refused):
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", refused | {"xla_cpu_prefer_vector_width": 512})
    monkeypatch.delenv("XLA_FLAGS")
    lowered = Watched()
    np.testing.assert_array_equal(compiling.compile_program(lowered)(np.ones(2)), 2.0)
    assert lowered.options == {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")
def test_the_passes_that_a_user_switches_off_stay_off(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_disable_hlo_passes=algsimp,constant_folding --xla_dump_hlo_as_text")
    lowered = Watched()
    compiling.compile_program(lowered)
    assert lowered.options["xla_disable_hlo_passes"].startswith("algsimp,constant_folding,cse")


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")
def test_what_is_computed_once_gets_a_kernel_of_its_own():
    program = jax.jit(lambda angle, large: computed_once(jax.numpy.sin(angle)) * large)
    kernels = compiling.compile_program(program.lower(np.ones(50), np.ones((300, 50)))).as_text().split("\n\n")
    (of_large,) = (kernel for kernel in kernels if " multiply(" in kernel)
    assert " sine(" not in of_large


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")
@pytest.mark.parametrize("line_by_line", [False, True])
def test_loops_are_kept_only_where_lines_are_summed(monkeypatch, line_by_line):
    def stop(lowered, options):
        raise InterruptedError(options.get("xla_disable_hlo_passes", ""))

    monkeypatch.setattr(compiling, "_compile_with_known_options", stop)
    monkeypatch.setattr(programs, "_PROGRAMS", {})
    monkeypatch.delenv("XLA_FLAGS")
    with pytest.raises(InterruptedError) as stopped:
        Retrieval(SMALL, {"grids.line_by_line": line_by_line}).retrieve(np.full(400, 100.0))
    assert ("simplify-while-loops" in str(stopped.value)) == line_by_line
