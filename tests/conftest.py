import gc
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time

import pytest
from hypothesis import HealthCheck, settings

import shape_checks
from reference import reference_data

shape_checks.install()

QUICK_TO_COMPILE = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,post_scatter_expansion_simplification",
]
KEEP_PROGRAMS_S = 90

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def xla_knows(flags):
    """It aborts the process on a flag that its version lacks."""
    words = [sys.executable, "-c", "import jax; jax.devices()"]
    return not subprocess.run(words, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, check=False).returncode


def known_flags():
    every = " ".join(QUICK_TO_COMPILE)
    return every if xla_knows(every) else " ".join(filter(xla_knows, QUICK_TO_COMPILE))


def pytest_configure(config):
    """A run has a cache of its own, which its workers and subprocesses share."""
    gc.set_threshold(100_000)  # as the command does: tracing makes many objects, and few are garbage
    logging.getLogger("mesoline.progress").setLevel(logging.WARNING)  # what is printed must not depend on the time
    config.option.loadscopereorder = False  # the long files come early in the alphabet, so both workers end together
    if not hasattr(config, "workerinput"):
        os.environ["MESOLINE_CACHE"] = folder = tempfile.mkdtemp(prefix="mesoline-tests-")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Most of the time goes into compiling programs that then run only a few times.
        if "XLA_FLAGS" not in os.environ:
            os.environ["XLA_FLAGS"] = known_flags()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
            # Containers often set it. Every subprocess would then compile all its imports again.
            os.environ["PYTHONPYCACHEPREFIX"] = bytecode = tempfile.mkdtemp(prefix="mesoline-bytecode-")
            config.add_cleanup(lambda: shutil.rmtree(bytecode, ignore_errors=True))


def pytest_runtest_setup():
    shape_checks.call_counts.clear()


def pytest_runtest_call():
    shape_checks.call_counts.clear()


@pytest.fixture(scope="session")
def shared():
    """The reference data. Where CI is set, its absence is a failure."""
    if not (reference_data() / "cases" / "gromos").exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no reference data: set MESOLINE_REFERENCE_DATA")
    return reference_data()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder, require its exit status, and give all that it printed."""
    from instruments.cli import run

    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        capsys.readouterr()
        found = run([*map(str, arguments), *["--debug"] * (status == 0)])
        printed = capsys.readouterr()
        assert found == status, printed.err
        assert "Traceback" not in printed.err
        return printed.out + printed.err

    return command


@pytest.fixture(params=["numpy", "jax"])
def route(request):
    """A wrapper under which a function gets the arrays of one library."""
    import jax

    return jax.jit if request.param == "jax" else lambda function: function


@pytest.fixture
def compilations():
    """A list that grows with each program that XLA compiles, or that JAX loads from the disk."""
    import jax.monitoring

    names = []

    def note(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture(scope="session")
def small():
    from instruments import Retrieval
    from samples import SMALL

    return Retrieval(SMALL)


@pytest.fixture(scope="session")
def small_k(small):
    """A simulated spectrum of 30 % more CO than the a priori, without noise."""
    air = small.atmosphere()
    return small.simulate(air.with_vmr(CO=1.3 * air.vmr["CO"])).y.values[0]


@pytest.fixture(scope="session")
def releases_s():
    return [time.monotonic()]


@pytest.fixture(autouse=True, scope="module")
def release_programs(releases_s):
    """Compiled programs pile up in memory. The cache on disk brings back those that are needed, in a second each."""
    yield
    if time.monotonic() - releases_s[-1] < KEEP_PROGRAMS_S:
        return
    releases_s.append(time.monotonic())
    import jax

    from instruments.execution import programs

    programs.forget_programs()
    jax.clear_caches()
