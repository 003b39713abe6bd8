import contextlib
import json
import tomllib

import jsonschema
import pytest

from instruments import InputError, built_in_names, load_setup
from instruments.elements.json_schema import setup_json_schema
from instruments.setups.builtin import built_in_text
from instruments.setups.load import as_toml
from reference import HERE
from samples import SMALL

VALIDATOR = jsonschema.Draft7Validator(setup_json_schema())


def is_valid(text):
    """As an editor sees it, to which a date is text."""
    return VALIDATOR.is_valid(json.loads(json.dumps(tomllib.loads(text), default=str)))


def test_the_command_prints_a_valid_schema(cli):
    schema = json.loads(cli("setup", "--schema"))
    jsonschema.Draft7Validator.check_schema(schema)
    assert schema == VALIDATOR.schema
    assert "--schema alone" in cli("setup", "gromos", "--schema", status=2)


@pytest.mark.parametrize("name", built_in_names())
def test_a_built_in_setup_is_valid_as_written_and_resolved(name):
    assert is_valid(built_in_text(name))
    assert is_valid(as_toml(load_setup(name)))


def test_the_cases_are_valid_and_a_setup_that_extends_nothing_needs_its_tables():
    assert all(is_valid(path.read_text()) for path in [SMALL, *HERE.glob("cases/*/setup.toml")])
    assert not is_valid("noise.sigma_k = 0.5")


@pytest.mark.parametrize(
    ("changes", "valid"),
    [
        ("observer = { altitude_km = 0.6, zenith_angle_deg = [40, 50] }", True),
        ("sensor.mixer = false", True),
        ("atmosphere.stand_in_for.O3 = false", True),
        ("atmosphere.stand_in_for.O3 = true", False),
        ('retrieve = [{ kind = "frequency-shift", remove = true }]', True),
        ('retrieve = [{ kind = "gas", species = "O3", sigma_ppmv = 1 }]', True),
        ("period = [{ start = 2019-03-01, noise.sigma_k = 0.5 }]", True),
        ("period = [{ start = 2019-03-01, noise.sigma = 0.5 }]", False),
        ("observer.altitude = 1", False),
        ("observer.latitude_deg = 91", False),
        ('sensor.unit = "kelvin"', False),
        ('retrieve = [{ kind = "gaz" }]', False),
        ('retrieve = [{ kind = "pointing", sigma_hz = 1 }]', False),
    ],
)
def test_the_schema_agrees_with_the_loader(changes, valid):
    text = f'extends = "gromos"\n{changes}'
    assert is_valid(text) == valid
    with contextlib.nullcontext() if valid else pytest.raises(InputError):
        load_setup(tomllib.loads(text))
