"""Each format of one column of air gives what the plain table does. All values are simulated."""

import warnings

import numpy as np
import pytest
from scipy.io import savemat

from instruments import InputError, InputWarning, Retrieval, climatology
from instruments.files.atmospheres.humidity import saturation_over_ice_pa, saturation_over_water_pa
from rtcore.errors import collect_input_warnings
from samples import SMALL, write_csv

AIR = climatology("afgl-midlatitude-winter")
PLAIN = {"pressure_pa": AIR.pressure_pa, "altitude_m": AIR.altitude_m, "temperature_k": AIR.temperature_k}
LOW = AIR.pressure_pa >= 1000
SONDE = {name: values[LOW] for name, values in PLAIN.items()}
VAPOUR_PA = (AIR.vmr["H2O"] * AIR.pressure_pa)[LOW]
GRAMS_PER_KG = 621.98 * VAPOUR_PA / (SONDE["pressure_pa"] - VAPOUR_PA)
KELVIN = np.linspace(150, 320, 17001)
DEW_K = np.interp(np.log(VAPOUR_PA), np.log(saturation_over_water_pa(KELVIN)), KELVIN)
PER_CENT = 100 * VAPOUR_PA / saturation_over_water_pa(SONDE["temperature_k"])


def air_of(path, **keys):
    changes = {"atmosphere.pressure_pa": False} | {key.replace("__", "."): value for key, value in keys.items()}
    return Retrieval(SMALL, changes, atmosphere=path).atmosphere("2020-01-10")


def quietly(path, **keys):
    return collect_input_warnings(lambda: air_of(path, **keys))[0]


def assert_same_air(found, expected, rtol=1e-9):
    for name in PLAIN:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=rtol, err_msg=name)
    for gas, vmr in found.vmr.items():
        np.testing.assert_allclose(vmr, expected.vmr[gas], rtol=rtol, err_msg=gas)


def rfm_text():
    def block(label, values):
        return f"{label}\n" + "\n".join(", ".join(map(str, row)) for row in np.array_split(values, 10)) + "\n"

    blocks = [
        block("*HGT [km]", AIR.altitude_m / 1e3),
        block("*PRE [mb]", AIR.pressure_pa / 100),
        block("*TEM [K]", AIR.temperature_k),
        block("*F14 (CF4) [ppmv]", np.ones(3)),
        block("*H2O", 1e6 * AIR.vmr["H2O"]),
        block("*CO [ppbv] ! scaled", 1e9 * AIR.vmr["CO"]),
    ]
    return f"! Simulated\n {len(AIR.pressure_pa)} ! levels\n{''.join(blocks)}*END\n"


def test_rfm(tmp_path):
    (tmp_path / "air.atm").write_text(rfm_text())
    assert_same_air(air_of(tmp_path / "air.atm"), AIR)
    (tmp_path / "air.atm").write_text(rfm_text().replace("*TEM [K]\n", "*TEM [K]\n280\n"))
    with pytest.raises(InputError, match=r"\*TEM has 70 values for 69 levels"):
        air_of(tmp_path / "air.atm")


@pytest.mark.parametrize("form", ["ascii", "binary"])
def test_a_gridded_field_4(tmp_path, form):
    fields = {"T": AIR.temperature_k, "z": AIR.altitude_m, "abs_species-H2O-PWR98": AIR.vmr["H2O"]}
    fields |= {"H2O": AIR.vmr["H2O"], "abs_species-CO": AIR.vmr["CO"]}
    values = np.concatenate(list(fields.values()))
    grid, tensor = (" ".join(map(str, part)) if form == "ascii" else "" for part in (AIR.pressure_pa, values))
    names = "".join(f'<String>"{name}"</String>' for name in fields)
    (tmp_path / "air.xml").write_text(
        f'<arts format="{form}" version="1"><GriddedField4><Array type="String" nelem="5">{names}</Array>'
        f'<Vector name="Pressure" nelem="69">{grid}</Vector><Vector nelem="0"/><Vector nelem="0"/>'
        f'<Tensor4 nbooks="5" npages="69" nrows="1" ncols="1">{tensor}</Tensor4></GriddedField4></arts>'
    )
    (tmp_path / "air.xml.bin").write_bytes(np.r_[AIR.pressure_pa, values].astype("<f8").tobytes())
    assert_same_air(air_of(tmp_path / "air.xml"), AIR)


def test_the_saturation_pressures_meet_at_the_triple_point():
    assert [saturation_over_water_pa(np.array([273.16])), saturation_over_ice_pa(np.array([273.16]))] == pytest.approx(
        [611.657] * 2, abs=0.01
    )
    assert saturation_over_water_pa(np.array([293.15])) == pytest.approx(2339.3, abs=0.3)


@pytest.fixture(scope="module")
def plain_sonde(tmp_path_factory):
    path = write_csv(tmp_path_factory.mktemp("air") / "plain.csv", **SONDE, H2O=AIR.vmr["H2O"][LOW])
    return quietly(path, atmosphere__climatology="mipas")


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("relative humidity_%", PER_CENT),
        ("RH", PER_CENT),
        ("rh_fraction", PER_CENT / 100),
        ("dew point temperature_C", DEW_K - 273.15),
        ("Td (K)", DEW_K),
        ("dewpoint_depression_c", SONDE["temperature_k"] - DEW_K),
        ("frost_point_k", np.interp(np.log(VAPOUR_PA), np.log(saturation_over_ice_pa(KELVIN)), KELVIN)),
        ("mixing ratio_g/kg", GRAMS_PER_KG),
        ("H2O (g/kg)", GRAMS_PER_KG),
        ("specific_humidity_kg_kg", GRAMS_PER_KG / (1e3 + GRAMS_PER_KG)),
        ("vapour_pressure_hpa", VAPOUR_PA / 100),
        ("absolute_humidity (g/m3)", 1e3 * VAPOUR_PA / (461.52 * SONDE["temperature_k"])),
    ],
)
def test_a_sonde_s_humidity_in_any_form_and_continued_upward(tmp_path, plain_sonde, header, values):
    found = quietly(write_csv(tmp_path / "sonde.csv", **SONDE, **{header: values}))
    assert found.pressure_pa[-1] < 0.01
    assert_same_air(found, plain_sonde, rtol=1e-4)


def test_a_sonde_s_gaps_and_its_wet_stratosphere(tmp_path, plain_sonde):
    kelvin, altitude_m, per_cent = SONDE["temperature_k"].copy(), SONDE["altitude_m"].copy(), np.maximum(PER_CENT, 1)
    kelvin[0], altitude_m[[5, -1]], per_cent[4] = -999, np.nan, np.nan
    path = write_csv(
        tmp_path / "sonde.csv", **SONDE | {"temperature_k": kelvin, "altitude_m": altitude_m}, rh_pct=per_cent
    )
    found, remarks = collect_input_warnings(lambda: air_of(path))
    assert "ppmv above 100 hPa, which is not credible" in remarks[0]
    np.testing.assert_allclose(found.altitude_m, plain_sonde.altitude_m[1:], atol=30)
    np.testing.assert_allclose(found.vmr["H2O"][:12], plain_sonde.vmr["H2O"][1:13], rtol=0.05)
    assert found.vmr["H2O"][found.pressure_pa < 1e4].max() < 1e-5


def test_a_row_that_a_sonde_lost_is_named_and_per_cent_has_two_spellings(tmp_path):
    rows = ["p,t,rh_percent", "hPa,C,%", "1010,5,50", "850,,50", "500,-25,30"]
    (tmp_path / "sonde.csv").write_text("\n".join(rows))
    found, remarks = collect_input_warnings(lambda: air_of(tmp_path / "sonde.csv"))
    assert "1 rows lack a pressure or a temperature, and are left out, first on line 4" in remarks[0]
    assert found.pressure_pa[:2] == pytest.approx([101000, 50000])


def test_a_record_of_every_second_with_its_descent(tmp_path, plain_sonde):
    log_pa = np.r_[np.linspace(np.log(1.01e5), np.log(1e3), 6000), np.linspace(np.log(1.1e3), np.log(5e4), 500)]
    columns = {name: np.interp(-log_pa, -np.log(SONDE["pressure_pa"]), values) for name, values in SONDE.items()}
    columns["pressure_pa"] = np.exp(log_pa) + np.random.default_rng(0).normal(0, 3, len(log_pa))
    columns["temperature_k"][6000:] += 30
    found, remarks = collect_input_warnings(lambda: air_of(write_csv(tmp_path / "sonde.csv", **columns, rh_pct=0.01)))
    assert "as a descent" in remarks[0]
    assert "averaged into 23" in remarks[1]
    expected = plain_sonde.on_pressures(found.pressure_pa[:-1])
    np.testing.assert_allclose(found.temperature_k[:-1], expected.temperature_k, atol=0.3)


def test_a_wyoming_page_with_blank_cells(tmp_path):
    rows = [
        "<HTML><H2>Simulated</H2><PRE>",
        "   PRES   HGHT   TEMP   DWPT   RELH   SKNT",
        "    hPa     m      C      C      %    knot",
        " 1013.0     10    6.2    0.2     65      6",
        "  500.0   5470  -26.1            28     45",
        "  300.0   9000  -50.0                   50",
        "</PRE><H3>Station information</H3><PRE>",
        "    Station number: 1",
    ]
    (tmp_path / "sounding.html").write_text("\n".join(rows))
    found = quietly(tmp_path / "sounding.html")
    np.testing.assert_allclose(found.vmr["H2O"][1], 0.28 * saturation_over_water_pa(np.array([247.05])) / 5e4)
    assert found.vmr["H2O"][2] < found.vmr["H2O"][1] / 3
    (tmp_path / "sounding.html").write_text("\n".join(" ".join(row.split()) for row in rows))
    with pytest.raises(InputError, match="line 5: 5 values that do not stand under the 6 names"):
        air_of(tmp_path / "sounding.html")


@pytest.mark.parametrize("named", [False, "afgl"])
def test_oxygen_and_nitrogen_are_filled_in_without_a_word(tmp_path, named):
    path = write_csv(tmp_path / "air.csv", **PLAIN, CO=AIR.vmr["CO"], H2O=AIR.vmr["H2O"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        found = air_of(path, absorption__models=["O2-PWR98", "N2-SelfContStandardType"], atmosphere__climatology=named)
    assert (found.vmr["O2"][0], found.vmr["N2"][0]) == pytest.approx((0.2095, 0.7808), abs=6e-4)


def test_an_a_priori_table_under_any_name_and_by_altitude(tmp_path):
    table = {"GRID1": [0.0, 200e3], "GRID1_UNIT": "m", "GRID2": [0.0], "GRID4": [1.0], "DATA_UNIT": "ppmv"}
    savemat(tmp_path / "co.mat", {"Mine": table | {"DATA": [0.0, 20.0]}})
    air = Retrieval(SMALL, {"atmosphere.apriori": {"CO": tmp_path / "co.mat"}}).atmosphere()
    np.testing.assert_allclose(air.vmr["CO"], 1e-10 * air.altitude_m)


def test_odin_s_table_from_mipas(shared):
    changes = {"atmosphere.apriori": {"CO": shared / "formats/apriori/apriori_CO_mipas.mat"}}
    with pytest.warns(InputWarning, match="reaches only from"):
        air = Retrieval(SMALL, changes).atmosphere("2020-01-16", latitude_deg=5.0)
    assert np.interp(80e3, air.altitude_m, air.vmr["CO"]) == pytest.approx(4.96e-6, rel=0.15)
