import http.server
import threading

import numpy as np
import pytest

from rtcore import InputError, built_in_lines, read_lines
from rtcore.catalogues import jpl
from rtcore.catalogues.editing import with_widths
from rtcore.catalogues.records import intensity_at_296_m2hz
from rtcore.lines.isotopologues import isotopologue, molecule_numbers, quiet_hapi
from samples import CORAM

# Made-up values in HITRAN's 160 columns.
PAR = " 51    7.689920 2.566E-23 6.911E-07.07490.082    3.84500.74-.000000" + " " * 60 + "0" * 18 + "     5.0    3.0"


@pytest.mark.parametrize(
    ("file", "species", "frequency_hz"),
    [
        ("formats/hitran/h2o_160_crlf.par", "H2O", None),
        ("formats/hitran/CO.header", "CO", None),
        ("formats/jpl/CO_web_query.txt", "CO", 115.2712018e9),
        ("formats/jpl/c044004.cat", "N2O", None),
        ("formats/jpl/H2O_sample.cat", "H2O", None),
        ("formats/cdms/c028501.cat", "HCN", None),
        ("formats/artscat4_o3_142.xml", "O3", 142.17504e9),
        ("arts-published/ground/ozone_line.xml", "O3", 110.83604e9),
    ],
)
def test_every_format_converts_to_csv_and_reads_back(shared, cli, file, species, frequency_hz):
    lines = read_lines(shared / file)
    assert set(lines.species) == {species}
    assert frequency_hz is None or abs(lines.frequency_hz - frequency_hz).min() < 1e5
    cli("lines", "convert", shared / file, "-o", "lines.csv")
    for name, values in read_lines("lines.csv").columns().items():
        np.testing.assert_array_equal(values, getattr(lines, name))


def test_co_from_jpl_agrees_with_hitran_within_their_own_difference(shared):
    jpl = with_widths(read_lines(shared / "formats/jpl/CO_web_query.txt"), built_in_lines(["CO"]))
    hitran = built_in_lines(["CO"])
    hitran = hitran[abs(hitran.frequency_hz[:, None] - jpl.frequency_hz).argmin(axis=0)]
    np.testing.assert_allclose(jpl.frequency_hz, hitran.frequency_hz, atol=30e3)
    np.testing.assert_allclose(jpl.intensity_m2hz, hitran.intensity_m2hz, rtol=0.01)
    np.testing.assert_allclose(jpl.lower_energy_k, hitran.lower_energy_k, atol=0.01)
    np.testing.assert_array_equal(jpl.air_width_hz_pa, hitran.air_width_hz_pa)


def test_artscat_intensities_get_their_abundance_and_296_k(shared):
    assert read_lines(shared / "arts-published/ground/ozone_line.xml").intensity_m2hz == pytest.approx(
        3.668e-17, rel=2e-4, abs=0
    )


def test_hitran_units(tmp_path):
    (tmp_path / "co.par").write_text(PAR + "\n")
    line = read_lines(tmp_path / "co.par")
    found = [line.frequency_hz, line.intensity_m2hz, line.air_width_hz_pa, line.lower_energy_k]
    np.testing.assert_allclose(np.ravel(found), [230.538e9, 7.6927e-17, 22160.8, 5.5321], rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{PAR}\n{PAR.replace('2.566E', '2.5x6E')}\n", "line 2"),
        ("a shopping list\n", "no known line format"),
        ('<!DOCTYPE arts [<!ENTITY a "b">]><arts format="ascii">&a;</arts>', "entities"),
        ((CORAM / "lines.csv").read_text().replace("\nCO,", "\nXY,"), r"line \d+.*XY"),
    ],
)
def test_bad_line_files_are_refused_with_their_cause(tmp_path, text, cause):
    (tmp_path / "lines").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_lines(tmp_path / "lines")


def test_a_setup_lists_its_lines_with_its_overrides(cli):
    listing = cli("lines", "list", "gromos").splitlines()
    assert listing[1].split()[:4] == ["O3", "1", "142175040000", "7.0330e-17"]


def test_download_from_a_mock_on_loopback(cli):
    requests = []

    class Mock(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200 if len(requests) == 1 else 404)
            self.end_headers()
            self.wfile.write(f"{PAR}\n".encode())

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Mock) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        command = ["lines", "download", "CO", "--min-ghz", 200, "--max-ghz", 250, "-o", "co.csv"]
        command += ["--server", f"http://127.0.0.1:{server.server_port}"]
        try:
            cli(*command)
            assert "no CO lines came" in cli(*command, status=2)
        finally:
            server.shutdown()
    assert "numin=6.67" in requests[0]
    assert read_lines("co.csv").frequency_hz == pytest.approx(230.538e9, abs=3e4)


def linear_rotor(tmp_path, tag, b_mhz, dipole_debye, partition_sum):
    """The line from J = 4 to 5, as JPL computes it."""
    frequency_mhz, energy_mhz, kt_mhz = 10 * b_mhz, 20 * b_mhz, 6.250986e6
    population = np.exp(-energy_mhz / kt_mhz) - np.exp(-(energy_mhz + frequency_mhz) / kt_mhz)
    log_intensity = np.log10(4.16231e-5 * frequency_mhz * 5 * dipole_debye**2 * population / partition_sum)
    record = f"{frequency_mhz:13.4f}  0.0010{log_intensity:8.4f} 2"
    record += f"{energy_mhz / 29979.2458:10.4f} 11{tag:7d} 101 5           4"
    (tmp_path / "rotor.cat").write_text(record + "\n")
    return read_lines(tmp_path / "rotor.cat")


def against_hitran(lines):
    hitran = built_in_lines(lines.species[:1])
    return (
        lines.intensity_m2hz / hitran.intensity_m2hz[abs(hitran.frequency_hz[:, None] - lines.frequency_hz).argmin(0)]
    )


@pytest.mark.parametrize(
    ("tag", "b_mhz", "dipole_debye", "log_sum"),
    [(60001, 6081.43, 0.715, 3.0121), (60503, 6081.43, 0.715, 3.0123), (28003, 43022.7, 2.985, 2.1634)],
)
def test_a_partition_sum_without_vibrations_is_made_whole(tmp_path, tag, b_mhz, dipole_debye, log_sum):
    assert against_hitran(linear_rotor(tmp_path, tag, b_mhz, dipole_debye, 10**log_sum)) == pytest.approx(1, abs=0.01)


def test_n2o_is_the_same_with_either_partition_sum(tmp_path, shared):
    """HITRAN's intensities imply a dipole of 0.1659 debye, and JPL's the measured one."""
    expected = (0.1608 / 0.1659) ** 2
    for partition_sum in (498.0, 10**2.7509):
        line = linear_rotor(tmp_path, 44004, 12561.37, 0.1608, partition_sum)
        assert against_hitran(line) == pytest.approx(expected, abs=0.004)
    np.testing.assert_allclose(
        against_hitran(read_lines(shared / "formats/jpl/c044004.cat")[:40]), expected, atol=0.004
    )


def test_every_tag_is_converted_with_the_sum_that_its_catalogue_lists(tmp_path, shared):
    """At 75 K no vibration is excited, so there the two sums differ only by the spin weight."""
    listed = {}
    for row in (shared / "formats/jpl/catdir.cat").read_text().splitlines():
        listed[int(row[:6])] = row[26:33], row[47:54]
    for row in (shared / "formats/cdms/partfunc.cat").read_text().splitlines()[1:]:
        listed[int(row.split("|")[1])] = row.split("|")[6], row.split("|")[9]
    for tag, (species, number) in jpl.TAGS.items():
        warm, cold = quiet_hapi().partitionSum(molecule_numbers()[species], number, [300.0, 75.0])
        expected = round(cold / 10 ** float(listed[tag][1])) * 10 ** float(listed[tag][0]) / warm
        kind = isotopologue(species, number)
        line = linear_rotor(tmp_path, tag, 1e4, 1.0, 1e3)
        stated_m2hz = 1e-12 * 10 ** float((tmp_path / "rotor.cat").read_text()[21:29])
        as_stated = intensity_at_296_m2hz(stated_m2hz, 300.0, line.frequency_hz[0], line.lower_energy_k[0], kind)
        assert line.intensity_m2hz / as_stated == pytest.approx(expected, abs=0.005), tag
