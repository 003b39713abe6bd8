"""The manual's examples run, and its references are whole."""

import inspect
import os
import re
import runpy
import shlex
import shutil
import tomllib
import typing
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from pydantic import BaseModel

import instruments
import oem
import rtcore
from instruments import calibration
from instruments.cli import run
from instruments.elements.kinds import KINDS
from instruments.elements.setup import Setup
from instruments.status import STATUS_NAMES

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
# Blocks marked `bash` or `py` are not run: they install, benchmark, take minutes or need a cluster.
EXAMPLE = re.compile(r"```(sh|python|toml)\n(.*?)```", re.DOTALL)


PAGES_WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text(encoding="utf-8"))]
SHOWN_TO_FAIL = {"first_try.nc"}  # first-profile.md explains its poor fits


def run_command(program, *arguments):
    """A command must succeed and write its output. The spectra in that must have converged."""
    if program == "python":
        runpy.run_path(*arguments)
        return
    assert program == "mesoline"
    assert run([*arguments, "--debug"]) == 0
    if "-o" in arguments:
        output = Path(arguments[arguments.index("-o") + 1])
        assert output.exists()
        if output.suffix == ".nc" and "status" in (result := xr.load_dataset(output)):
            assert ((result.status != 0) == (output.name in SHOWN_TO_FAIL)).all()


def run_page(page):
    """Run a page's examples in order, and its Python blocks as one script. Give the names that the script defines."""
    examples, script = EXAMPLE.findall(page.read_text(encoding="utf-8")), []
    assert examples
    for language, text in examples:
        if language == "python":
            script.append(text)
        elif language == "toml":
            assert len(instruments.Retrieval(tomllib.loads(text)).lines())
        else:
            for line in text.splitlines():
                run_command(*shlex.split(line))
    Path("page.py").write_text("\n".join(script), encoding="utf-8")
    return runpy.run_path("page.py")


@pytest.fixture(scope="module")
def after_tutorial(tmp_path_factory):
    before, folder = Path.cwd(), shutil.copytree(DOCS / "examples", tmp_path_factory.mktemp("docs") / "examples")
    os.chdir(folder)
    try:
        run_page(DOCS / "tutorial.md")
        yield folder
    finally:
        os.chdir(before)


@pytest.mark.full
def test_a_simulated_day_of_counts_gives_the_smoothed_truth(after_tutorial):
    level1a, level2 = xr.open_datatree("level1a.nc"), xr.load_dataset("level2.nc")
    flagged = level1a["flags"].time[(level1a["flags"].calibration_flags == 0).any("flags")]
    assert set(flagged.dt.hour.values) == {10}  # the refill
    assert level1a["spectrometer1"].number_of_outlier_spectra[401 // 20] == 1  # the spike
    assert np.flatnonzero((level2.calibration_flags == 0).any("flags")).tolist() == [10]
    assert (level2.sizes["time"], level2.status.any()) == (24, False)
    result = xr.load_dataset("comparison.nc")
    result = result.isel(o3_p=result.o3_mr.min("time") > 0.8)
    misses = (result.o3_x - result.reference) / result.o3_eo
    assert 0.7 < np.sqrt((misses**2).mean()) < 1.2
    assert abs(misses.mean("time")).max() < 3 / np.sqrt(24)
    assert (abs(result.reference - result.o3_xa) / result.o3_eo).max() > 5  # the a priori alone would fail


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES_WITH_EXAMPLES if page.stem not in ("tutorial", "trends")],
    ids=lambda page: page.stem,
)
@pytest.mark.full
def test_a_page_s_examples_run(after_tutorial, page):
    for name, value in run_page(page).items():
        if isinstance(value, oem.Result | oem.SequenceResult | oem.Samples):
            assert value.converged, name


def test_every_page_that_explains_a_job_has_an_example_that_runs():
    background = {"architecture", "changelog", "index", "performance", "physics", "terms", "validation"}
    assert {page.stem for page in PAGES if page not in PAGES_WITH_EXAMPLES} == background


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.stem)
def test_a_page_s_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.full
def test_the_spectroscopy_study(after_tutorial):
    change = runpy.run_path("spectroscopy_study.py")["change"]
    assert change.sel(absorption_line="stronger") == pytest.approx(1 / 1.03 - 1, abs=0.002)


@pytest.mark.full
def test_the_covariance_study(after_tutorial):
    prior = runpy.run_path("covariance_study.py")["prior"]
    assert prior.sigma[0] == pytest.approx(0.1, rel=0.1)
    assert prior.correlation.length_decades == pytest.approx(0.5, rel=0.3)


@pytest.mark.full
def test_a_state_element_of_one_s_own(after_tutorial):
    level2 = runpy.run_path("own_element.py")["level2"]
    assert abs(level2.warming_x.item() - 20) < 3 * level2.warming_eo.item() < 3


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {key for name, field in annotation.model_fields.items() for key in {name} | keys_of(field.annotation)}
    return {key for inner in typing.get_args(annotation) for key in keys_of(inner)}


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("setup", set(KINDS).union(*map(keys_of, [Setup, *KINDS.values()])) - {"changes"}),
        ("files", STATUS_NAMES.values()),
        ("python", [*instruments.__all__, *calibration.__all__, *rtcore.__all__]),
        ("solver", oem.__all__),
        ("solver-testing", [*oem.testing.__all__, *oem.testing.PROPERTIES]),
    ],
)
def test_a_reference_names_everything(page, names):
    quoted = " ".join(re.findall(r"`([^`\n]+)`", (DOCS / f"{page}.md").read_text(encoding="utf-8")))
    assert not set(names) - set(re.findall(r"[\w-]+", quoted))


def public_objects():
    """Every exported function and class, and the public members that our classes define."""
    for package in (instruments, calibration, oem, oem.testing, rtcore):
        for name in set(package.__all__) - {"PROPERTIES"}:
            exported = getattr(package, name)
            yield name, exported
            for member, value in inspect.getmembers(exported) if inspect.isclass(exported) else ():
                function = value.fget if isinstance(value, property) else value
                is_ours = str(getattr(function, "__module__", "")).startswith(("instruments", "oem", "rtcore"))
                if inspect.isroutine(function) and is_ours and not member.startswith("_") and member not in INTERNAL:
                    yield f"{name}.{member}", value


def test_every_public_name_has_a_docstring_that_describes_each_argument():
    undescribed, objects = [], dict(public_objects())
    for name, public in objects.items():
        docstring = inspect.getdoc(public) or ""
        is_called = not isinstance(public, property) and not (
            inspect.isclass(public) and issubclass(public, Exception | int)
        )
        arguments = set(inspect.signature(public).parameters) - {"self"} if is_called else set()
        described = set(re.findall(r"^    \**(\w+): ", docstring, re.MULTILINE))
        undescribed += [f"{name}({argument})" for argument in arguments - described] if docstring else [name]
    assert len(objects) > 150
    assert not undescribed


# Methods of `Element` that serve the built-in kinds. mkdocs.yml leaves them out of the reference.
INTERNAL = {
    "is_built_in",
    "reports_its_state",
    "without_prior",
    "reported_slope",
    "term_covariances",
    "error_patterns",
    "square_root",
    "penalty_rows",
    "is_undetermined",
    "sigma_factors",
    "output_arrays",
    "output_axis",
    "output_labels",
    "output_coordinates",
    "fittable_factors",
    "with_length_factor",
    "needs_like_views",
    "alike_in_all_views",
}


@pytest.mark.full
def test_the_prior_study(after_tutorial):
    errors = runpy.run_path("prior_study.py")["errors"]
    assert errors["ensemble"] < min(errors["exponential"], errors["Tikhonov"]) < max(errors.values()) < 0.08
    assert len(Path("prior_study.py").read_text(encoding="utf-8").splitlines()) < 30


@pytest.mark.full
def test_a_line_shape_of_one_s_own(after_tutorial):
    level2 = runpy.run_path("own_line_shape.py")["level2"]
    assert level2.status.item() == 0
    assert abs(level2.share_x.item() - 0.08) < 3 * level2.share_eo.item() < 0.03


@pytest.mark.full
def test_a_prior_is_learned(after_tutorial):
    learned = runpy.run_path("learn_prior.py")["learned"]
    assert learned["retrieve.o3.sigma"] == pytest.approx(0.1, rel=0.2)
    assert 0.3 < learned["retrieve.o3.correlation.length_decades"] < 0.85  # it starts at 1, and twelve pairs are few


@pytest.mark.full
def test_the_sweep_and_the_gradient_find_the_same_design(after_tutorial):
    found = runpy.run_path("design_station.py")
    assert np.all(abs(found["by_gradient"] - found["by_sweep"]) < [5, 0.2])  # the steps of the sweep
    assert -found["best"].fun == pytest.approx(found["swept"].max(), abs=0.02)
    assert 15 < found["by_sweep"][0] < 50


@pytest.mark.full
def test_two_instruments_give_a_homogenised_trend(after_tutorial):
    run_page(DOCS / "trends.md")
    measured, found, sound = (
        xr.load_dataset(f"{name}.nc").isel(layer=0) for name in ("measured", "homogenised", "sound")
    )
    assert abs(found.step_time.values - np.datetime64("2016-09-01")) < np.timedelta64(15, "D")
    assert abs(found.layer_trend - sound.layer_trend) < found.layer_trend_error
    assert abs(sound.layer_trend - 0.03) < 2 * sound.layer_trend_error < abs(measured.layer_trend - 0.03)
    assert found.layer_step / found.layer_mean == pytest.approx(-0.04, abs=0.01)
