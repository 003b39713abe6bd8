"""Published a priori, downloaded from a local server that holds the reference data's copies."""

import functools
import http.server
import shutil
import threading

import numpy as np
import pytest
import xarray as xr

from instruments import InputError, InputWarning, Retrieval, load_setup
from instruments.atmospheres.stand_ins import stand_in_notes
from instruments.files.measurement import Measurement
from instruments.setups.published import PUBLISHED
from samples import SMALL

NIGHT, NOON = "2017-01-15T00:00", "2017-01-15T11:30"


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        self.server.paths.append(self.path)


@pytest.fixture(autouse=True)
def data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MESOLINE_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "data" / "apriori"


@pytest.fixture
def server(shared, tmp_path):
    folder = shutil.copytree(shared / "formats" / "apriori", tmp_path / "served", copy_function=shutil.copyfile)
    with http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Quiet, directory=folder)) as served:
        served.paths, served.folder, served.address = [], folder, f"http://127.0.0.1:{served.server_port}"
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.shutdown()


def test_every_address_is_pinned_to_a_commit_and_every_file_has_a_checksum():
    assert [len(one.checksums) for one in PUBLISHED.values()] == [1, 1, 40]
    for one in PUBLISHED.values():
        assert len(one.commit) == 40 and all(f"/{one.commit}/" in one.address(gas) for gas in one.checksums)
        assert {len(checksum) for checksum in one.checksums.values()} == {64}


def test_without_the_download_the_error_gives_the_command(cli):
    printed = cli("demo", SMALL, "--set", "atmosphere.apriori.CO=grieco-mipas", status=2)
    assert "Run: mesoline apriori download grieco-mipas" in printed
    assert cli("apriori", "list").count("Not downloaded") == 3


@pytest.mark.parametrize(
    ("name", "words"), [("bern-waccm", "has no CO, only O3"), ("grieco-mipa", "Did you mean 'grieco-mipas'")]
)
def test_a_wrong_name_is_refused(name, words):
    with pytest.raises(InputError, match=words):
        Retrieval(SMALL, {"atmosphere.apriori.CO": name}).atmosphere()


def test_a_file_with_such_a_name_stays_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "odin-smr").write_text("pressure_pa,CO\n1e5,1e-6\n1e-3,1e-6\n")
    assert np.allclose(Retrieval(SMALL, {"atmosphere.apriori.CO": "odin-smr"}).atmosphere().vmr["CO"], 1e-6, atol=0)


@pytest.mark.parametrize(("name", "file"), [("grieco-mipas", "apriori_CO_mipas.mat"), ("odin-smr", "apriori_CO.mat")])
@pytest.mark.filterwarnings("ignore:.*reaches only from")
def test_a_downloaded_table_is_used_by_its_name(cli, server, name, file):
    printed = cli("apriori", "download", name, "--species", "co", "--mirror", server.address)
    assert "Chalmers" in printed and "MIT licence" in printed
    cli("apriori", "download", name.upper(), "--species", "CO", "--mirror", server.address)
    assert server.paths == [f"/{file}"]
    named, by_path = (Retrieval("onsala-ssb", {"atmosphere.apriori.CO": one}) for one in (name, server.folder / file))
    assert np.array_equal(named.atmosphere(NIGHT).vmr["CO"], by_path.atmosphere(NIGHT).vmr["CO"])
    assert (
        named.setup.atmosphere.apriori == load_setup(named.setup, {"name": "again"}).atmosphere.apriori == {"CO": name}
    )


def test_a_file_with_another_checksum_is_not_kept_and_a_damaged_one_is_fetched_again(cli, server, data_folder):
    fetch = "apriori", "download", "grieco-mipas", "--mirror", server.address
    cli(*fetch)
    kept = data_folder / "grieco-mipas" / "apriori_CO_mipas.mat"
    kept.write_bytes(kept.read_bytes()[:-1])
    with pytest.raises(InputError, match=r"is damaged.*mesoline apriori download"):
        Retrieval(SMALL, {"atmosphere.apriori.CO": "grieco-mipas"}).atmosphere()
    cli(*fetch)
    assert kept.read_bytes() == (server.folder / kept.name).read_bytes()
    kept.unlink()
    (server.folder / kept.name).write_text("a page that asks for a login")
    assert "another checksum" in cli(*fetch, status=2)
    assert not list(kept.parent.iterdir())
    assert "404" in cli("apriori", "download", "odin-smr", "--mirror", server.address, status=2)


def test_berns_ozone_has_day_and_night_and_its_spread_is_the_sigma(cli, server):
    cli("apriori", "download", "bern-waccm", "--mirror", server.address)
    changes = {
        "atmosphere.apriori.O3": "bern-waccm",
        "retrieve.o3.covariance": [{"file": "bern-waccm"}],
        "sensor.channels": {"first_hz": 142.17e9, "spacing_hz": 100e3, "count": 100},
    }
    retrieval = Retrieval("gromos", changes)
    table = xr.load_dataset(server.folder / "waccm_o3_climatology.nc").sel(time=15)
    for time, half in [(NIGHT, "night"), (NOON, "day")]:
        level1 = Measurement({}, time=np.datetime64(time))
        (prepared,) = next(retrieval.pipeline.simulating.prepare([level1]))
        model, own = prepared.planned.model, table.sel(tod=half).sortby("p")
        ozone, scene = model.retrieved[0], model.scene(prepared.observation)
        for found, name in [(ozone.apriori(scene), "o3"), (np.sqrt(ozone.covariance(scene).diagonal()), "o3_std")]:
            assert found == pytest.approx(np.interp(np.log(ozone.pressure_pa), np.log(own.p), own[name]), rel=0.1)
        assert prepared.atmosphere_origin.endswith("O3 of bern-waccm")
    with pytest.warns(InputWarning, match="far from the observer"):
        Retrieval("kimra", {"atmosphere.apriori.O3": "bern-waccm"}).atmosphere()


def test_a_table_without_a_spread_cannot_give_a_sigma(small_k):
    with pytest.raises(InputError, match="has no standard deviation"):
        Retrieval(SMALL, {"retrieve.co.covariance": [{"file": "grieco-mipas"}]}).retrieve(small_k)


def test_a_setup_tells_of_its_stand_in_until_that_is_replaced(cli):
    (note,) = stand_in_notes(load_setup("coram"))
    assert "four times" in note and "mesoline apriori download grieco-mipas" in note
    assert not stand_in_notes(load_setup("coram", {"atmosphere.apriori.CO": "grieco-mipas"}))
    assert not stand_in_notes(load_setup("coram", {"atmosphere.climatology": "afgl"}))
    table = 'atmosphere={ file = false, climatology = "mipas", stand_in_for = { CO = "grieco-mipas" } }'
    assert note in cli("demo", SMALL, "--set", table)
    assert xr.load_dataset("small_demo.nc").attrs["apriori_note"] == note
