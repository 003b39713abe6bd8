"""A program written against a release keeps working: nothing that it offered may go or change its place."""

import json
import typing
from pathlib import Path

import pytest
from pydantic import BaseModel

from instruments import built_in_names, load_setup
from instruments.elements.kinds import KINDS
from released.interface import command_interface, python_interface
from samples import SMALL

RELEASES = ("0.1", "0.2")
INTERFACES = {name: json.loads((Path(__file__).parent / name / "interface.json").read_text()) for name in RELEASES}
KEYS = {name: json.loads((Path(__file__).parent / name / "setup_keys.json").read_text()) for name in RELEASES}
SETUP_KEYS = KEYS["0.1"]
SAMPLE_VALUES = {
    "name": "mine",
    "species": "CO",
    "unit": "relative",
    "hydrostatic": True,
    "per_view": True,
    "bands": ["main"],
    "isotopologue": 1,
    "model": "H2O-ForeignContStandardType",
    "coefficient": "c",
    "correlation": {"shape": "linear", "length_m": 8e3},
    "covariance": [{"sigma": 1.0}],
}


def broken_calls(released, today):
    """Why a call that was valid for the released parameters might not be today."""
    by_name = {name: (kind, default) for name, kind, default in today}
    released_names = [name for name, *_ in released]
    positional = [name for name, kind, _ in released if kind == "POSITIONAL_OR_KEYWORD"]
    problems = [
        f"{name} is new and required"
        for name, _, default in today
        if name not in released_names and default == "required"
    ]
    if [name for name, *_ in today[: len(positional)]] != positional:
        problems.append("the order has changed")
    for name, kind, default in released:
        kind_today, default_today = by_name.get(name, (None, None))
        if kind_today not in (kind, "POSITIONAL_OR_KEYWORD") or default not in ("required", default_today):
            problems.append(f"{name} has gone or changed")
    return problems


def test_the_comparison_notices_each_way_to_break_a_call():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not broken_calls([first], [first, second])
    assert broken_calls([second], [second, first]) == ["a is new and required"]
    assert broken_calls([first, second], [second, first]) == ["the order has changed"]
    assert broken_calls([second], [["b", "POSITIONAL_OR_KEYWORD", "2"]]) == ["b has gone or changed"]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_argument_is_kept(release):
    released, today = INTERFACES[release]["python"], python_interface()
    assert not set(released) - set(today)
    problems = {name: broken_calls(parameters, today[name]) for name, parameters in released.items()}
    assert not {name: found for name, found in problems.items() if found}


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_and_flag_is_kept(release):
    today = command_interface()
    for command, released in INTERFACES[release]["commands"].items():
        for now, (*form, default) in zip(today[command]["arguments"], released["arguments"], strict=True):
            assert now[:-1] in (form, [form[0], -1]), command  # one value may become several
            assert default in ("required", now[-1]), command  # as in Python, a required one may become optional
        assert not _by_spelling(released["flags"]).items() - _by_spelling(today[command]["flags"]).items(), command


def _by_spelling(flags):
    """A flag may gain a further spelling."""
    return {spelling: (count, default) for spellings, count, default in flags for spelling in spellings}


def dotted_keys(annotation, prefix=""):
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return {key for inner in typing.get_args(annotation) for key in dotted_keys(inner, prefix)}
    keys = set()
    for name, field in annotation.model_fields.items():
        keys |= {prefix + name} | dotted_keys(field.annotation, f"{prefix}{name}.")
    return keys


@pytest.mark.parametrize("release", RELEASES)
def test_every_table_key_and_built_in_setup_is_kept(release):
    assert not set(KEYS[release]["tables"]) - dotted_keys(type(load_setup(SMALL)))
    assert not set(KEYS[release]["built_in"]) - set(built_in_names())


def test_every_kind_of_release_02_has_its_keys():
    assert not {kind for kind, keys in KEYS["0.2"]["kinds"].items() if set(keys) - set(KINDS[kind].model_fields)}


def fixed_entry(kind, **keys):
    required = {name: SAMPLE_VALUES.get(name, 1.0) for name in ("species", "model", "periods_hz")}
    entry = {"kind": kind} | {name: value for name, value in required.items() if name in SETUP_KEYS["kinds"][kind]}
    models = ["H2O-ForeignContStandardType", "liquidcloud-MPM93"]
    return load_setup(SMALL, {"fixed": [entry | keys], "absorption.models": models}).fixed[0]


@pytest.mark.parametrize("kind", SETUP_KEYS["kinds"])
def test_every_key_of_every_kind_is_kept(kind):
    for key in set(SETUP_KEYS["kinds"][kind]) - {"kind"}:
        assert getattr(fixed_entry(kind, **{key: SAMPLE_VALUES.get(key, 1.0)}), key)


def test_an_entry_reads_as_none_for_the_keys_of_other_kinds():
    """Programs search a setup with such as `entry.species == "O3"`."""
    every_key = set().union(*SETUP_KEYS["kinds"].values())
    entry = fixed_entry("continuum")
    assert {key for key in every_key if getattr(entry, key) is not None} == {"kind"}
    assert not hasattr(entry, "specie")
