"""Every command on every kind of result. It works, or it says what the file is and writes nothing."""

import re
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from matplotlib.figure import Figure

from instruments import Retrieval, error_budget
from instruments.cli import run
from samples import GEOMS_METADATA, SMALL, level1, noisy

LEVEL2 = {"single", "record", "views", "gromora", "record_gromora"}
BUDGETS = {"budget", "record_budget"}
GEOMS = {"geoms", "record_geoms"}
PROFILES = LEVEL2 | BUDGETS | GEOMS | {"series"}
SPECTRA = LEVEL2 | {"simulation"}
KINDS = PROFILES | {"failed", "means", "comparison", "experiment", "simulation"}
# Each command's words, and the kinds of result that it takes.
COMMANDS = {
    "plot": ("plot {result} -o out.png", KINDS - GEOMS - {"failed"}),
    "series": ("series {result} -o out.nc", PROFILES),
    "means": ("series {result} -o out.nc --mean monthly", PROFILES | {"comparison"}),
    "campaign": ("series {result} -o out.nc --mean campaign", PROFILES - {"series"}),
    "report": ("report {result} -o out.html", PROFILES - GEOMS | {"failed"}),
    "geoms": ("export {result} -o out --format geoms --metadata {folder}/geoms.toml", PROFILES - {"series"}),
    "gromora": ("export {result} -o out --format gromora", LEVEL2 - {"views"} | {"failed"}),
    "ours": ("compare {result} {folder}/single.nc -o out.nc", PROFILES - {"series"}),
    "other": (
        "compare {folder}/single.nc {result} -o out.nc --column-bottom-pa 100",
        PROFILES | {"means", "comparison"},
    ),
    "periods": ("periods {result}", LEVEL2),
    "draft": ("setup --from {result}", SPECTRA),
    "retrieve": ("retrieve {setup} {result} -o out.nc", SPECTRA),
    "errors": ("errors {setup} {result} -o out.nc", SPECTRA),
    "experiment": ("experiment {setup} {result} -o out.nc --vary noise.scale=1,2", SPECTRA),
    "fit": ("fit {setup} {result} -o out.toml -p co.sigma", SPECTRA),
    "integrate": ("integrate {result} -o out.nc", set()),
    "calibrate": ("calibrate {result} -o out.nc", set()),
}
# Sampling takes a minute, so tests of its own give it what it takes.
SAMPLE = "sample {setup} {result} -o out.nc"
# A refusal says what the file is, or what it lacks.
NAMES = {
    **dict.fromkeys(LEVEL2, "is level 2|has several views"),
    **dict.fromkeys(BUDGETS, "is an error budget"),
    **dict.fromkeys(GEOMS, "GEOMS"),
    "series": "[Aa] series",
    "means": "is a file of means",
    "comparison": "is a comparison",
    "experiment": "is an experiment|6 profiles for 3 times",
    "simulation": "is a simulated spectrum|has no variable co_x",
    "failed": "is level 2|converged|no result|passes its screening|good channels|views have an angle",
}


@pytest.fixture(scope="module")
def without_pixels():
    """The figures are built, but drawing them would take most of the time."""

    def save(_, target, **options):
        target.write(b"figure") if hasattr(target, "write") else Path(target).write_text("figure")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", save)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory, small, small_k, without_pixels):
    """Results of simulated spectra, of which one has failed."""
    folder = tmp_path_factory.mktemp("results")
    (folder / "geoms.toml").write_text(tomli_w.dumps(GEOMS_METADATA | {"DATA_SOURCE": "MWR.CO_ABC001"}))
    spectra = level1(noisy(small_k, 3))
    spectra.Tb[1] = np.nan
    spectra.to_netcdf(folder / "level1.nc")
    uncertain = {"uncertainty": [{"kind": "line-intensity", "species": "CO", "sigma": 0.01}]}
    linked = {"retrieve.co.time_correlation_s": 86400.0}
    views = Retrieval(
        SMALL,
        {"observer.zenith_angle_deg": [50.0, 60.0], "observer.time": "2020-01-01T01:00", "retrieve.co.per_view": True},
    )
    results = {
        "single": small.retrieve(spectra),
        "failed": small.retrieve(spectra).isel(time=[1]),
        "record": Retrieval(SMALL, linked).retrieve(spectra),
        "views": views.retrieve(views.simulate(noise_seed=1)),
        "budget": error_budget(Retrieval(SMALL, uncertain), spectra),
        "record_budget": error_budget(Retrieval(SMALL, uncertain | linked), spectra),
        "simulation": small.simulate(noise_seed=1),
    }
    for name, result in results.items():
        result.to_netcdf(folder / f"{name}.nc")
    for made, command, source in [
        ("series.nc", "series", "single.nc"),
        ("means.nc", "means", "single.nc"),
        ("comparison.nc", "other", "record.nc"),
        ("experiment.nc", "experiment", "level1.nc"),
        ("geoms", "geoms", "budget.nc"),
        ("gromora", "gromora", "single.nc"),
        ("record_geoms", "geoms", "record_budget.nc"),
        ("record_gromora", "gromora", "record.nc"),
    ]:
        words = words_of(COMMANDS[command][0], folder / source, folder)
        words[words.index("-o") + 1] = str(folder / made)
        assert run(words) == 0
    return folder


def words_of(line, result, folder):
    return [word.format(result=result, folder=folder, setup=SMALL) for word in line.split()]


def file_of(kind, folder):
    (path,) = (folder / kind).iterdir() if (folder / kind).is_dir() else [folder / f"{kind}.nc"]
    return path


@pytest.mark.filterwarnings("ignore::rtcore.errors.InputWarning")
@pytest.mark.parametrize("kind", sorted(KINDS))
@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_works_on_a_result_or_refuses_it_by_name(folder, cli, tmp_path, command, kind):
    line, taken = COMMANDS[command]
    printed = cli(*words_of(line, file_of(kind, folder), folder), status=0 if kind in taken else 2)
    assert any(tmp_path.iterdir()) == (kind in taken and " -o " in line)
    assert kind in taken or re.search(f"error: .*({NAMES[kind]})", printed)


@pytest.mark.parametrize("kind", sorted(KINDS - SPECTRA))
def test_sampling_refuses_a_result_without_spectra(folder, cli, kind):
    assert re.search(f"error: .*({NAMES[kind]})", cli(*words_of(SAMPLE, file_of(kind, folder), folder), status=2))
