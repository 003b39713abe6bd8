"""The way from the level 1 of several instruments to one level 2. A pair of spectra takes the place of a spectrum."""

import dataclasses
import functools
import zlib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, cast

import numpy as np
import tomli_w

from instruments.analysis.partners import pair_by_time
from instruments.elements.common import check_common, joint_solver
from instruments.execution.batches import Batching
from instruments.files.datasets.joining import join_along_time
from instruments.files.datasets.product import Product, stamp
from instruments.files.inputs import files_of_setup
from instruments.files.measurement import Measurement
from instruments.pipeline.pipeline import Pipeline, PreparedChunks
from instruments.planning.joint import join_planned
from instruments.planning.planned import PlannedModel
from instruments.retrieval.groups import Outputs
from instruments.retrieval.inputs.joint import join_prepared, with_common_apriori
from instruments.retrieval.inputs.preparation import Prepared, Unusable
from instruments.retrieval.inputs.screening import place_of
from instruments.retrieval.level2.variables import join_in_order
from instruments.setups.joint import JointTable, by_instrument
from instruments.setups.load import as_table
from instruments.status import Rejected
from oem import Status
from rtcore import Atmosphere
from rtcore.errors import InputError

WithAir = tuple[Measurement, Atmosphere | None]
_KEPT_MODELS = 64
_DISAGREE = "each instrument fits by itself, but not together. Retrieve what may differ, such as a calibration-scale: "


@dataclasses.dataclass(frozen=True)
class Paired(Measurement):
    """The measurements of one time, by instrument. Its other fields are those of the first of them."""

    parts: dict[str, WithAir] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, parts: dict[str, WithAir]) -> "Paired":
        first, _ = next(iter(parts.values()))
        return cls(**vars(first), parts=parts)

    @property
    def identity(self) -> Hashable:
        spectra = (band.y_k for one, _ in self.parts.values() for band in one.bands.values())
        return str(self.time), tuple(self.parts), tuple(zlib.crc32(np.ascontiguousarray(y_k).data) for y_k in spectra)


class JointPipeline(Pipeline):
    def __init__(self, table: JointTable, parts: Mapping[str, Pipeline], setup_files: Sequence[Path]) -> None:
        self.table, self.parts = table, dict(parts)
        self.input_files = [*setup_files, *(path for part in parts.values() for path in files_of_setup(part.setup))]
        check_common({name: (part.setup, part.elements) for name, part in parts.items()}, table.common)
        first = next(iter(parts.values()))
        if not {*first.setup.retrieved_prefixes(), *(element.name for element in first.elements)} & set(table.common):
            raise InputError("nothing that is common is retrieved. Add the prefix of a [[retrieve]] entry to `common`.")
        solver = joint_solver({name: part.setup.solver for name, part in parts.items()})
        name = table.name or " + ".join(part.setup.name for part in parts.values())
        super().__init__(first.setup.model_copy(update={"name": name, "solver": solver}), (), None)
        setups = {prefix: as_table(part.setup) for prefix, part in parts.items()}
        self.setup_text = tomli_w.dumps(table.model_dump(exclude_none=True) | {"instruments": setups})
        self._joined: dict[Hashable, Any] = {}
        self._failures: dict[Hashable, dict[str, Rejected]] = {}  # of the pairs of a record

    def planner_for(self, measurement: Measurement) -> NoReturn:
        self.require_one_instrument()

    def require_one_instrument(self) -> NoReturn:
        raise InputError("a joint retrieval gives profiles and error budgets only. Do this for each instrument.")

    @functools.cached_property
    def is_linked(self) -> bool:
        return any(part.is_linked for part in self.parts.values())

    def planned_models(self) -> Iterable[PlannedModel]:
        return self._joined.values()

    def time_of(self, name: str, measurement: Measurement) -> np.datetime64:
        return place_of(measurement, self.parts[name].setup).time

    def read(self, level1: Any, atmospheres: Any) -> Iterator[WithAir]:
        if isinstance(level1, list) and all(isinstance(one, Paired) for one in level1):
            return ((one, None) for one in level1)
        names = list(self.parts)
        level1 = self.for_each_instrument(level1)
        airs = by_instrument(atmospheres, names, "an atmosphere") if isinstance(atmospheres, Mapping) else None
        if not (airs is not None or atmospheres is None or isinstance(atmospheres, Atmosphere)):
            raise InputError("give one atmosphere for all, or a dictionary with those of each instrument.")
        read = {
            name: list(part.read(level1[name], atmospheres if airs is None else airs.get(name)))
            for name, part in self.parts.items()
        }
        times = {name: np.array([self.time_of(name, one) for one, _ in own]) for name, own in read.items()}
        sets = pair_by_time(times, self.table.max_time_s)
        return ((Paired.of({name: read[name][index] for name, index in one.items()}), None) for one in sets)

    def for_each_instrument(self, level1: Any) -> dict[str, Any]:
        """Level 1 by the instruments' prefixes. Each must have some."""
        names = list(self.parts)
        given = (
            by_instrument(level1, names, "level 1")
            if isinstance(level1, Mapping) and not hasattr(level1, "variables")
            else {}
        )
        for name in (name for name in names if name not in given):
            raise InputError(f"level 1 is missing for {name}. Give it for each of {', '.join(names)}, by its name.")
        return given

    def prepare_measurement(
        self, measurement: Measurement, air: Atmosphere | None, uncertainties: bool
    ) -> Prepared | Unusable:
        pair = cast(Paired, measurement)
        prepared = {name: self.parts[name].prepare_measurement(*own, uncertainties) for name, own in pair.parts.items()}
        member = self._join(pair, prepared, {}, uncertainties)
        if not (self.is_linked and isinstance(member, Prepared) and len(member.parts) > 1):
            return member
        # A record prepares each pair several times, and must get the same model each time.
        if pair.identity not in self._failures:
            has_failed = super().retrieve_separately([[member]], Outputs(spectra=False), Batching())["status"][0]
            self._failures[pair.identity] = self._failing_parts(member) if has_failed else {}
        return self._without(member, self._failures[pair.identity], uncertainties)

    def prepare_blank(self, member: Unusable, air: Atmosphere | None, uncertainties: bool) -> Prepared:
        pair = cast(Paired, member.measurement)
        name, (measurement, air) = next(iter(pair.parts.items()))
        blank = self.parts[name].prepare_blank(dataclasses.replace(member, measurement=measurement), air, uncertainties)
        absent = {other: member.rejection for other in self.parts if other != name}
        return self._join_usable(pair, {name: blank}, absent, uncertainties)

    def _join(
        self,
        pair: Paired,
        prepared: Mapping[str, Prepared | Unusable],
        absent: dict[str, Rejected],
        uncertainties: bool,
    ) -> Prepared | Unusable:
        absent = absent | {name: one.rejection for name, one in prepared.items() if one.rejection}
        present = {name: one for name, one in prepared.items() if isinstance(one, Prepared) and name not in absent}
        if not present:
            first, reason = next(iter(prepared.values())), " ".join(f"{name}: {one}" for name, one in absent.items())
            return Unusable(
                pair, first.place, first.atmosphere_origin, Rejected(next(iter(absent.values())).status, reason)
            )
        missing = Rejected(Status.NO_MEASUREMENT, "it has no spectrum near this time.")
        absent |= {name: missing for name in self.parts if name not in present and name not in absent}
        return self._join_usable(pair, present, absent, uncertainties)

    def _join_usable(
        self, pair: Paired, present: dict[str, Prepared], absent: dict[str, Rejected], uncertainties: bool
    ) -> Prepared:
        present = with_common_apriori(present, self.table.common)
        time = next(iter(present.values())).place.time
        stood_in = [name for name in self.parts if name in absent and (self.is_linked or uncertainties)]
        blanks = {name: self._stand_in(name, time, absent[name], uncertainties) for name in stood_in}
        own, others = ({name: one.planned for name, one in parts.items()} for parts in (present, blanks))
        if (key := (*own.items(), None, *others.items())) not in self._joined:
            if len(self._joined) >= _KEPT_MODELS:
                del self._joined[next(iter(self._joined))]
            elements = {name: part.elements for name, part in self.parts.items()}
            self._joined[key] = join_planned(
                own, others, names=list(self.parts), common=self.table.common, user_elements=elements
            )
        return join_prepared(pair, self._joined[key], present, blanks, absent)

    def _stand_in(self, name: str, time: np.datetime64, rejection: Rejected, uncertainties: bool) -> Prepared:
        """An instrument without a spectrum. Its linked elements and its sources of error are needed at all times."""
        part, conditions = self.parts[name], Measurement({}, time=time)
        unusable = Unusable(conditions, place_of(conditions, part.setup), "", rejection)
        try:
            return part.prepare_blank(unusable, None, uncertainties)
        except Rejected:  # there is no weather for this time
            return part.prepare_blank(unusable, part.planner_for(conditions).atmospheres.reference, uncertainties)

    def _failing_parts(self, member: Prepared) -> dict[str, Rejected]:
        """The instruments whose spectra fail by themselves too."""
        failures = {}
        for name, part in member.parts.items():
            alone = self.parts[name].retrieve_separately([[part]], Outputs(spectra=False), Batching())
            if status := int(alone["status"][0]):
                failures[name] = Rejected(status, str(alone["reason"][0]))
        return failures

    def _without(self, member: Prepared, failures: dict[str, Rejected], uncertainties: bool) -> Prepared:
        """The pair without the spectra that fail, unless none would be left."""
        if not 0 < len(failures) < len(member.parts):
            return member
        pair = cast(Paired, member.measurement)
        kept = [name for name in member.parts if name not in failures]
        prepared = {name: self.parts[name].prepare_measurement(*pair.parts[name], uncertainties) for name in kept}
        return cast(Prepared, self._join(pair, prepared, member.absent | failures, uncertainties))

    def retrieve_separately(self, chunks: PreparedChunks, outputs: Outputs, batching: Batching) -> Product:
        return join_along_time([self._retrieve_chunk(chunk, outputs, batching) for chunk in chunks])

    def _retrieve_chunk(self, chunk: list[Prepared | Unusable], outputs: Outputs, batching: Batching) -> Product:
        """Retrieve the pairs. If one fails, retrieve it again without the spectra that fail by themselves."""
        level2, again = super().retrieve_separately([chunk], outputs, batching), {}
        reasons = level2["reason"].astype(object)
        for row in np.flatnonzero(level2["status"]).tolist():
            if isinstance(member := chunk[row], Prepared) and len(member.parts) > 1:
                failures = self._failing_parts(member)
                if not failures:
                    reasons[row] = _DISAGREE + reasons[row]
                elif (reduced := self._without(member, failures, outputs.budget)) is not member:
                    again[row] = reduced
        level2.variables["reason"] = level2.variables["reason"]._replace(values=reasons)
        if not again:
            return level2
        kept = [row for row in range(len(chunk)) if row not in again]
        repeated = super().retrieve_separately([list(again.values())], outputs, batching)
        return join_in_order([level2.rows(kept), repeated], [*kept, *again])

    def stamp(self, product: Product, kind: str, title: str) -> Product:
        own: Sequence[dict[str, Any]] = [part.stamp(product, kind, title).attrs for part in self.parts.values()]
        notes = {
            key: " ".join(dict.fromkeys(attrs[key] for attrs in own if key in attrs))
            for key in ("apriori_note", "own_elements", "own_physics")
            if any(key in attrs for attrs in own)
        }
        attrs = stamp(kind, title) | {"instrument": self.setup.name, "setup": self.setup_text}
        return Product(product.variables, attrs | notes | product.attrs)
