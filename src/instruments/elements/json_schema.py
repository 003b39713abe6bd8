"""The JSON Schema of a setup file, with which editors complete and check its keys.

It describes the file as people write it, which is looser than a loaded setup: a lone value stands for a list, keys
take other units, and a file that extends another gives only its changes.
"""

import warnings
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema
from pydantic_core import core_schema

from instruments.elements.entry import Entry
from instruments.elements.installed import entry_class_of, installed_kinds
from instruments.elements.kinds import KINDS
from instruments.elements.setup import Setup
from instruments.files.datasets.product import FORMAT_VERSION
from instruments.setups import own_physics
from instruments.setups.absorption import Absorption, LineChange
from instruments.setups.base import Table, as_list, as_ranges
from instruments.setups.builtin import built_in_names
from instruments.setups.level1 import as_stored
from instruments.setups.merge import ELEVATIONS, OTHER_UNITS
from instruments.setups.schema import Period
from instruments.setups.sensor import Band
from rtcore.errors import InputError, InputWarning

Schema = dict[str, Any]
_REQUIRED_TABLES = ["observer", "absorption", "sensor"]
_NUMBERS = {"type": ["number", "array"], "items": {"type": "number"}}
_REMOVES_THE_KEY = {"const": False}
_TIME = {"description": "A date, or a date and a time."}  # without a type: editors disagree on that of TOML's dates
_LIMITS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}


class _AsWritten(GenerateJsonSchema):
    def nullable_schema(self, schema: core_schema.NullableSchema) -> Schema:
        return self.generate_inner(schema["schema"])  # TOML has no null

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> Schema:
        described = super().default_schema(schema)
        return {key: value for key, value in described.items() if value is not None}

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> Schema:
        described = super().function_before_schema(schema)
        if schema["function"]["function"] in (as_list, as_ranges):
            return {"anyOf": [described["items"], described]}
        if schema["function"]["function"] is as_stored:
            return {"anyOf": [{"type": "string"}, described]}
        return described

    def generate_inner(self, schema: Any) -> Schema:
        """Give a number's limits their JSON Schema names. Pydantic does not, if they follow a validator."""
        return {_LIMITS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def datetime_schema(self, schema: core_schema.DatetimeSchema) -> Schema:
        return dict(_TIME)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def setup_json_schema() -> Schema:
    kinds = _installed_entry_classes() | KINDS
    roots: list[type[Table]] = [Setup, *kinds.values()]
    _, collected = models_json_schema([(root, "validation") for root in roots], schema_generator=_AsWritten)
    tables = collected["$defs"]
    for table in tables.values():
        _loosen(table)
    for kind, entry_class in kinds.items():
        tables[entry_class.__name__]["properties"]["kind"] = {"const": kind}
    for name in (*(entry_class.__name__ for entry_class in kinds.values()), Band.__name__, LineChange.__name__):
        tables[name]["properties"]["remove"] = {"type": "boolean"}
    tables[Entry.__name__] = {"anyOf": [{"$ref": f"#/$defs/{entry_class.__name__}"} for entry_class in kinds.values()]}
    shapes = [*own_physics.BUILT_IN_SHAPES, *own_physics.installed(own_physics.LINE_SHAPES)]
    tables[Absorption.__name__]["properties"]["shape"]["anyOf"][0] = {"enum": shapes}

    changes = tables.pop(Setup.__name__)["properties"]
    period = tables[Period.__name__]["properties"]
    del period["changes"]  # in the file, they stand beside `start` and `end`
    period |= {key: described for key, described in changes.items() if key not in ("period", "level1")}
    extends = {"description": "A built-in setup or a file.", "type": "string", "examples": built_in_names()}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "$comment": f"mesoline setup, format version {FORMAT_VERSION}",
        "title": "A mesoline setup",
        "type": "object",
        "properties": {"extends": extends, **changes},
        "additionalProperties": False,
        # Some editors take a schema that lists no keys for one that allows none.
        "if": {"required": ["extends"], "additionalProperties": True},
        "else": {"required": _REQUIRED_TABLES, "additionalProperties": True},
        "$defs": tables,
    }


def _loosen(table: Schema) -> None:
    """Allow what a file may do: leave a key to the setup that it extends, remove a key, or use another unit."""
    table.pop("required", None)
    table["type"] = ["object", "boolean"]  # not as an alternative, or an editor could not say which key is wrong
    table["not"] = {"const": True}
    keys = table["properties"]
    for key, described in list(keys.items()):
        for suffix, (ours, _) in OTHER_UNITS.items():
            if key.endswith(ours):
                keys[key.removesuffix(ours) + suffix] = {"description": f"{key}, in another unit.", **_NUMBERS}
        for elevation in (name for name, of_zenith in ELEVATIONS.items() if of_zenith == key):
            keys[elevation] = {"description": f"90° minus {key}.", **_NUMBERS}
        if isinstance(value := described.get("additionalProperties"), dict):  # a table whose keys are the user's
            described["additionalProperties"] = {"anyOf": [value, _REMOVES_THE_KEY]}
        if "$ref" not in described and described != _TIME:
            default = {"default": described.pop("default")} if "default" in described else {}
            keys[key] = {"anyOf": [*described.get("anyOf", [described]), _REMOVES_THE_KEY], **default}


def _installed_entry_classes() -> dict[str, type[Entry]]:
    """One faulty package does not take the schema of all others with it."""
    classes = {}
    for kind, name in installed_kinds().items():
        try:
            classes[kind] = entry_class_of(name)
        except InputError as error:
            warnings.warn(f"the schema lacks a kind: {error}", InputWarning, stacklevel=2)
    return classes
