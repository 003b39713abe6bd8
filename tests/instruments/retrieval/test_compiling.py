import jax
import numpy as np
import pytest

from instruments.retrieval import compiling


class Watched:
    """A lowered program that remembers the options that it was last given."""

    def compile(self, compiler_options):
        self.options = compiler_options
        return jax.jit(lambda x: 2 * x).lower(np.ones(2)).compile(compiler_options=compiler_options)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")
@pytest.mark.parametrize("refused", [{"xla_gone": True}, {"xla_cpu_experimental_ynn_fusion_type": "GONE"}])
def test_an_option_that_xla_refuses_costs_none_of_the_others(monkeypatch, refused):
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", refused | {"xla_cpu_prefer_vector_width": 512})
    lowered = Watched()
    np.testing.assert_array_equal(compiling.compiled(lowered)(np.ones(2)), 2.0)
    assert lowered.options == {"xla_cpu_prefer_vector_width": 512}
