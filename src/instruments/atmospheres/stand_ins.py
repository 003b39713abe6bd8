"""Telling the user where a built-in climatology stands in for a published a priori."""

from instruments.atmospheres.source import has_profile_file, has_weather_file
from instruments.setups.published import PUBLISHED
from instruments.setups.schema import BaseSetup


def stand_in_notes(setup: BaseSetup) -> list[str]:
    """For each gas whose a priori the setup calls a stand-in: what is wrong with it, and how to get a better one."""
    table = setup.atmosphere
    if not table.stand_in_for or has_profile_file(table):
        return []
    replaced = {*table.apriori, *(table.weather_gases if has_weather_file(table) else ())}
    replaced |= set(setup.stored_atmosphere.vmr if setup.stored_atmosphere else ())
    gases_by_name: dict[str, list[str]] = {}
    for gas, name in table.stand_in_for.items():
        if gas not in replaced and gas in setup.absorption.absorbers:
            gases_by_name.setdefault(name, []).append(gas)
    return [
        f"The built-in a priori of {', '.join(gases)} is a stand-in: it {PUBLISHED[name].stand_in}. For a better one, "
        f"run `{PUBLISHED[name].command}`, and set {', '.join(f'atmosphere.apriori.{gas}={name}' for gas in gases)}."
        for name, gases in gases_by_name.items()
    ]
