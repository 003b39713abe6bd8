"""Ozonesondes as an atmosphere and as a reference. The small files made here are simulated."""

import numpy as np
import pytest

from instruments import InputError, InputWarning, Retrieval, read_profiles
from instruments.files.atmospheres.columns import read_air_profiles
from rtcore.errors import collect_input_warnings

WOUDC = """#CONTENT
Class,Category,Level,Form
WOUDC,OzoneSonde,1.0,1
#PLATFORM
Type,ID,Name
STN,1,"Somewhere, North"
#LOCATION
Latitude,Longitude,Height
46.5,7.25,500
#TIMESTAMP
UTCOffset,Date,Time
-03:00:00,2020-03-04,22:30:00

#PROFILE
* A comment
Pressure,O3PartialPressure,Temperature,WindSpeed,GPHeight,RelativeHumidity
950.0,1.9,10.5,3.5,500,60
500.0,,-20.5,7.5,5500,30
100.0,10.0,-60.5,,16000
10.0,7.5,-45.5,,31000,
#TIMESTAMP
UTCOffset,Date,Time
-03:00:00,2020-03-05,00:30:00
"""
SHADOZ = """9
NASA/GSFC/SHADOZ Archive : none
Latitude (deg)           : +46.5
Longitude (deg)          : 7.25
Launch Date              : 20200305
Launch Time (UT)         : 01:30
Missing or bad values    : 9000
Time Press Alt Temp RH O3 O3 W Dir T Pump
sec hPa km C % mPa ppmv deg C
0 950.0 0.5 10.5 60 1.9 0.02 9000 30
900 500.0 5.5 -20.5 30 9000.000 9000 10 25
3000 100.0 16.0 -60.5 9000 10.0 1.0 10 20
6000 10.0 31.0 -45.5 9000 7.5 7.5 10 15
"""
PLAIN = """time,lat,lon,Pressure (hPa),O3 (mPa),Temperature (C),gph (m),RH (%)
2020-03-05T01:30,46.5,7.25,950,1.9,10.5,500,60
2020-03-05T01:30,46.5,7.25,500,,-20.5,5500,30
2020-03-05T01:30,46.5,7.25,100,10,-60.5,16000,
2020-03-05T01:30,46.5,7.25,10,7.5,-45.5,31000,
"""
SAVED = {
    "as it is": lambda text: text.encode(),
    "lower case": lambda text: text.lower().encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "decimal commas, but not in the place": lambda text: (
        text.replace(",", ";").replace(".", ",").replace("46,5", "46.5", text is not PLAIN).encode()
    ),
    "a title": lambda text: text.replace("#PROFILE\n", "#PROFILE\nThe ascent,,\n").encode(),
}


@pytest.mark.filterwarnings("error::rtcore.errors.InputWarning")
@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("text", [WOUDC, SHADOZ, PLAIN], ids=["woudc", "shadoz", "plain"])
def test_each_format_gives_the_same_ascent(tmp_path, text, saved):
    path = tmp_path / "sonde.dat"
    path.write_bytes(SAVED[saved](text))
    (tmp_path / "notes.txt").write_text("no sonde")
    found = read_profiles(path if text is PLAIN else tmp_path, "O3").squeeze("time")
    np.testing.assert_allclose(found.vmr, [2e-8, np.nan, 1e-6, 7.5e-6])
    assert (str(found.time.values)[:16], found.lat, found.lon) == ("2020-03-05T01:30", 46.5, 7.25)
    np.testing.assert_allclose(read_profiles(path, "temperature").vmr[0], [283.65, 252.65, 212.65, 227.65])
    air = read_air_profiles(str(path), ["O3", "H2O"])
    np.testing.assert_allclose(air.vmr["O3"][[0, 2, 3]], [2e-8, 1e-6, 7.5e-6])
    np.testing.assert_allclose(air.fields["altitude_m"], [500, 5505, 16040, 31152], atol=1)
    assert air.vmr["H2O"][0] == pytest.approx(0.6 * 1270 / 95e3, rel=0.01)


def test_a_descent_is_left_out_and_a_faulty_file_is_refused(tmp_path):
    path = tmp_path / "sonde.csv"
    path.write_text(WOUDC.replace("31000,\n", "31000,\n100.0,3.0,-60\n"))
    with pytest.warns(InputWarning, match="as a descent"):
        assert read_profiles(path, "O3").vmr[0, 2] == pytest.approx(1e-6)
    for text, cause in [
        (WOUDC.replace("#PROFILE", "#DAILY"), "no single table #PROFILE"),
        (WOUDC.replace("10.0,-60.5", "ten,-60.5"), "line 19.*'ten' is not a number"),
        (SHADOZ.replace(" 10 20", ""), "line 12: 7 values under a header of 9"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_profiles(path, "O3")


@pytest.mark.parametrize(
    ("name", "launch", "top_pa", "column_du"),
    [
        ("woudc_ushuaia.csv", "2015-10-21T12:54:00", 700, 290.45),
        ("shadoz_ascension.dat", "2022-01-05T12:20:20", 1028, None),
    ],
)
def test_the_archives_own_files(shared, name, launch, top_pa, column_du):
    path = shared / "formats/sondes" / name
    found = collect_input_warnings(lambda: read_profiles(path, "O3"))[0].squeeze("time").dropna("level", subset=["vmr"])
    assert (str(found.time.values)[:19], float(found.pressure_pa.min())) == (launch, pytest.approx(top_pa))
    if column_du:  # as the file's summary states it
        assert -np.trapezoid(found.vmr, found.pressure_pa) * 7891 == pytest.approx(column_du, rel=0.005)
    retrieval = Retrieval("gromos", {"observer.altitude_m": 100.0}, atmosphere=path)
    air, _ = collect_input_warnings(retrieval.atmosphere)
    ours, theirs = (
        np.interp(-2000, -pa, vmr) for pa, vmr in [(air.pressure_pa, air.vmr["O3"]), (found.pressure_pa, found.vmr)]
    )
    assert ours == pytest.approx(theirs, rel=0.03)
    assert air.pressure_pa[-1] < 1
