"""The public interface as plain data, so that a release's can be stored and compared with today's.

`python tests/released/interface.py > tests/released/VERSION/interface.json` stores it.
"""

import dataclasses
import importlib
import inspect
import json

import typer.main

from instruments.cli import app

PACKAGES = ("instruments", "instruments.calibration", "oem", "rtcore")
# Not exported, but public functions return them, so programs use their members.
RETURNED_TYPES = {
    "Stages": "instruments.pipeline.stages",
    "Report": "instruments.runs.report",
    "Fit": "instruments.workbench.fitting",
    "Periods": "instruments.workbench.periods",
    "Tipping": "instruments.calibration.tipping",
    "Receiver": "instruments.sensor.receiver",
    "SkyPlan": "rtcore.planning.plan",
    "BlockResult": "oem.result",
    "ChiSquare": "oem.result",
    "History": "oem.iteration",
}


def parameters_of(function):
    """[name, kind, default] of each. A default that is no plain value is only noted as present."""

    def default_of(parameter):
        if parameter.default is parameter.empty:
            return "required"
        plain = parameter.default is None or isinstance(parameter.default, int | float | str | tuple)
        return repr(parameter.default) if plain else "optional"

    parameters = inspect.signature(function).parameters.values()
    return [[parameter.name, parameter.kind.name, default_of(parameter)] for parameter in parameters]


def members_of(label, cls):
    found = {}
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    inherited = set(dir(Exception)) | set(dir(tuple)) | set(dir(int))
    for name in sorted({*fields, *(name for name in dir(cls) if name not in inherited)}):
        member = getattr(cls, name, None)
        if not name.startswith("_"):
            found[f"{label}.{name}"] = parameters_of(member) if inspect.isroutine(member) else []
    return found


def python_interface():
    """Each public function, class and member by its dotted name, with its parameters."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            label = f"{package.__name__}.{name}"
            exported = getattr(package, name)
            is_class = inspect.isclass(exported)
            found[label] = [] if is_class and issubclass(exported, Exception | int) else parameters_of(exported)
            found |= members_of(label, exported) if is_class else {}
    for name, module in RETURNED_TYPES.items():
        found |= members_of(name, getattr(importlib.import_module(module), name))
    return found


def command_interface(command=None, label="mesoline"):
    """Each command's arguments, in order, and its flags, as [spellings, number of values, default]."""
    command = command or typer.main.get_command(app)
    found = {label: {"arguments": [], "flags": []}}
    for parameter in command.params:
        is_flag = parameter.opts[0].startswith("-")
        spellings = sorted(parameter.opts + parameter.secondary_opts) if is_flag else []
        count = "many" if parameter.multiple else parameter.nargs
        default = "required" if parameter.required else str(parameter.default)
        found[label]["flags" if is_flag else "arguments"].append([spellings, count, default])
    for name, child in getattr(command, "commands", {}).items():
        found |= command_interface(child, f"{label} {name}")
    return found


if __name__ == "__main__":
    sections = {"python": python_interface(), "commands": command_interface()}
    rows = {
        title: ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in section.items())
        for title, section in sections.items()
    }
    print("{\n" + ",\n".join(f'"{title}": {{\n{text}\n}}' for title, text in rows.items()) + "\n}")
