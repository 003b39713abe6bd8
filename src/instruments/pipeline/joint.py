"""`JointRetrieval`: several instruments that see one atmosphere."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from instruments.execution.batches import Batching
from instruments.pipeline.api import Retrieval
from instruments.pipeline.joint_pipeline import JointPipeline
from instruments.pipeline.pipeline import Atmospheres, require_attempt
from instruments.retrieval.groups import Outputs
from instruments.setups.joint import JointTable, by_instrument, prefix_of, read_joint_setup, validate_joint
from instruments.setups.load import INSTRUMENTS, setup_chain
from rtcore import Atmosphere
from rtcore.errors import InputError
from rtcore.support.display import describe
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray


class JointRetrieval:
    """Several instruments in one retrieval. Each has its own setup, place, views and files.

    Args:
        instruments: a `Retrieval` or a setup for each name; or the file of a joint setup.
        common: the prefixes of the entries that are the same for all, such as "o3". Each setup must state them alike.
            They keep their prefixes. All other results get the name of their instrument in front.
        max_time_s: the longest time between two spectra that are paired. By default, half an hour.
        changes: dotted keys and their values, as for `--set`. A key of a setup begins with its instrument's name.
        atmosphere: files that replace those of every setup, as for `--atmosphere`.

    Attributes:
        retrievals: the `Retrieval` of each instrument, by its prefix.
        common: the prefixes of the common entries.
    """

    def __init__(
        self,
        instruments: Mapping[str, Any] | PathLike,
        common: str | Sequence[str] | None = None,
        *,
        max_time_s: float | None = None,
        changes: Mapping[str, Any] | None = None,
        atmosphere: PathLike | Sequence[PathLike] = (),
    ) -> None:
        if isinstance(instruments, str | os.PathLike):
            raw, label, files = read_joint_setup(instruments), str(instruments), [Path(instruments)]
        elif isinstance(instruments, Mapping):
            raw, label, files = {INSTRUMENTS: dict(instruments)}, "the joint setup", []
        else:
            raise InputError('give the instruments by their names, as in {"a": retrieval, "b": other}.')
        given = {
            "common": common if common is None or isinstance(common, str) else list(common),
            "max_time_s": max_time_s,
        }
        changes = dict(changes or {})
        raw |= {key: changes.pop(key) for key in set(changes) & set(JointTable.model_fields) - {INSTRUMENTS}}
        table = validate_joint(raw | {key: value for key, value in given.items() if value is not None}, label)
        by_instrument({key.partition(".")[0]: None for key in changes}, list(table.instruments), "a change")
        self.retrievals: dict[str, Retrieval] = {}
        for name, setup in table.instruments.items():
            own = {
                key.partition(".")[2]: value for key, value in changes.items() if prefix_of(key.split(".")[0]) == name
            }
            try:
                self.retrievals[name] = _retrieval_of(setup, own, atmosphere)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            files += setup_chain(setup) if isinstance(setup, str | os.PathLike | dict) else []
        self.common = tuple(table.common)
        # For runs and commands. It is not part of the public interface.
        self.pipeline = JointPipeline(
            table.model_copy(update={INSTRUMENTS: {}}),
            {name: one.pipeline for name, one in self.retrievals.items()},
            files,
        )

    def __repr__(self) -> str:
        return describe(
            self, instruments=list(self.retrievals), common=list(self.common), is_record=self.pipeline.is_linked
        )

    def retrieve(
        self,
        level1: Mapping[str, Any],
        atmospheres: Atmosphere | Mapping[str, Atmospheres] | None = None,
        *,
        spectra: bool = True,
        batching: Batching | None = None,
    ) -> "xarray.Dataset":
        """Retrieve level 2, with one `time` for each set of paired spectra, and for each spectrum without a partner.

        Args:
            level1: for each instrument's name, its spectra as for `Retrieval.retrieve`.
            atmospheres: one for all; or, for some of the names, what `Retrieval.retrieve` takes.
            spectra: whether to keep the measurements and their fits.
            batching: how the pairs are split over calls and devices.
        """
        airs: Any = atmospheres
        return require_attempt(
            self.pipeline.retrieve(level1, Outputs(spectra), atmospheres=airs, batching=batching)
        ).to_xarray()


AnyRetrieval = Retrieval | JointRetrieval


def _retrieval_of(setup: Any, changes: Mapping[str, Any], atmosphere: PathLike | Sequence[PathLike]) -> Retrieval:
    if not isinstance(setup, Retrieval):
        return Retrieval(setup, changes, atmosphere=atmosphere)
    if changes or atmosphere:
        return Retrieval(setup.setup, changes, atmosphere=atmosphere, elements=setup.elements, like=setup)
    return setup
