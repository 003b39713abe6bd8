"""From a setup to a `Model`: the planning that is done once, in NumPy, and cached on disk."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from instruments.elements import KINDS, Named, build_element, named_entries
from instruments.elements.baseline import baseline_columns, build_baseline
from instruments.elements.context import Context, bands_of
from instruments.elements.parameter import RULES
from instruments.files.curves import read_frequencies_hz
from instruments.forward.bands import Band, Pointing
from instruments.forward.model import Model
from instruments.forward.scene import Element
from instruments.planning import margins
from instruments.planning.beams import beam_probe
from instruments.planning.reference import model_levels_pa, with_needed_fields, with_standard_temperature
from instruments.planning.spectrometer import Demand, demand_of, plan_spectrometer, with_noise_correlation
from instruments.planning.spectroscopy import Spectroscopy, setup_spectroscopy
from instruments.planning.views import Views, observer_of
from instruments.sensor import antenna
from instruments.sensor.channels import Channels
from instruments.sensor.receiver import Receiver
from instruments.sensor.responses import Response, channel_response
from instruments.sensor.spectrometer import Spectrometer
from instruments.sensor.tiles import TiledMatrix, TileGroup
from instruments.setups import sensor as tables
from instruments.setups.schema import MAIN, Setup
from oem.iteration import Options
from rtcore import Absorber, Atmosphere, Sky, plan_sky
from rtcore.arrays import same_structure
from rtcore.cache import cached, code_digest
from rtcore.constants import EARTH_RADIUS_M
from rtcore.planning.plan import SkyPlan

_TYPICAL_CHANGE_VMR = 1e-7
_MAX_PROBE_VIEWS = 16
_THERMOMETER = Spectrometer(
    nodes_hz=np.zeros(1),
    design=TiledMatrix((TileGroup(np.zeros(1, int), np.zeros((1, 1), int), np.ones((1, 1, 1))),), (1, 1)),
    flat=np.ones(1),
    log_widths=np.zeros(1),
    correlation=None,
    baselines=(),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Engine:
    """A model with what it was built from."""

    setup: Setup
    model: Model
    spectroscopy: Spectroscopy
    planned_for: Absorber
    uncertainties: list[str]
    entries: list[Named]
    levels_pa: np.ndarray
    view_count: int

    def levels(self, air: Atmosphere) -> Atmosphere:
        """An atmosphere as the model takes it."""
        return on_levels(with_needed_fields(air, self.entries), self.levels_pa)

    @functools.cached_property
    def line_checksum(self) -> str:
        return self.spectroscopy.lines.checksum()


class _Front(NamedTuple):
    """A band before its grids are chosen."""

    table: tables.Band
    sensor: tables.Sensor
    receiver: Receiver
    response: Response
    demand: Demand
    pattern: antenna.Beams


def acting_entries(setup: Setup, uncertainties: bool) -> list[Named]:
    """Without `uncertainties`, those are held at their values. A held entry that changes nothing is left out."""
    entries = [
        n if uncertainties or n.role != "uncertainty" else n._replace(role="fixed") for n in named_entries(setup)
    ]
    return [n for n in entries if n.role != "fixed" or (n.entry.kind in RULES and n.entry.value is not None)]


def build_engine(
    setup: Setup,
    air: Atmosphere,
    channels: dict[str, Channels],
    views: Views,
    view_count: int,
    *,
    uncertainties: bool = False,
    extra: Sequence[Element] = (),
    like: Engine | None = None,
) -> Engine:
    """`air` is the reference atmosphere. The grids of `like` are kept if its spectroscopy is close to this one."""
    entries = acting_entries(setup, uncertainties or setup.solver.fold_uncertainties)
    fronts = [
        _front(setup=setup, table=table, channels=channels[table.name], views=views, entries=entries)
        for table in setup.bands
        if table.sensor
    ]
    windows_hz, gains = (np.concatenate(parts) for parts in zip(*(front.demand.windows_hz() for front in fronts)))
    probes_deg = np.concatenate([_probe_zenith_deg(front, views) for front in fronts])
    air = with_needed_fields(air, entries)
    levels_pa = model_levels_pa(air, entries)
    planned = with_standard_temperature(on_levels(air, levels_pa), setup, views)
    observer = observer_of(setup, views, air, np.unique(probes_deg))
    spectroscopy = setup_spectroscopy(setup=setup, air=planned, observer=observer, windows_hz=windows_hz, gains=gains)
    absorber = (
        like.planned_for if like and _is_close(like.planned_for, spectroscopy.absorber) else spectroscopy.absorber
    )
    sky = Sky(planned, absorber, observer, unit=setup.sensor.unit)
    plan = _sky_plan(setup=setup, sky=sky, windows_hz=windows_hz, gains=gains, entries=entries)

    bands, first_beam = {}, 0
    for front in fronts:
        pointing = _pointing(
            front=front,
            sky=sky,
            plan=plan,
            views=views,
            view_count=view_count,
            first_beam=first_beam,
            tolerance_k=setup.tolerance_k,
        )
        spectrometer = _spectrometer(
            front=front, channels=channels[front.table.name], plan=plan, setup=setup, entries=entries
        )
        bands[front.table.name] = Band(
            spectrometer=spectrometer, pointing=pointing, receiver=front.receiver, name=front.table.name
        )
        first_beam += pointing.views * len(pointing.weight)
    pointings = {name: band.pointing for name, band in bands.items() if band.pointing}
    owner = np.repeat(list(pointings), [own.views * len(own.weight) for own in pointings.values()])
    context = Context(
        setup=setup,
        air=air,
        lines=spectroscopy.lines,
        absorber=spectroscopy.absorber,
        beams={name: owner == name for name in pointings},
        views={name: own.views for name, own in pointings.items()},
    )

    def elements(role: str) -> tuple[Element, ...]:
        # Profiles come first, so that a factor such as the continuum's multiplies the whole retrieved profile.
        own = [named for named in entries if named.role == role]
        own = own if role == "uncertainty" else sorted(own, key=lambda named: named.entry.kind in RULES)
        return tuple(build_element(named, context) for named in own)

    model = Model(
        plan=plan,
        absorber=spectroscopy.absorber,
        observer=dataclasses.replace(observer, zenith_deg=np.zeros(0)),
        bands=tuple(
            bands.get(table.name) or Band(spectrometer=_THERMOMETER, pointing=None, receiver=None, name=table.name)
            for table in setup.bands
        ),
        fixed=elements("fixed"),
        uncertain=elements("uncertainty"),
        retrieved=(*elements("retrieve"), *extra),
        tolerance=setup.solver.tolerance,
        unit=setup.sensor.unit,
        options=Options(setup.solver.method, setup.solver.max_iterations),
        fold_uncertainties=setup.solver.fold_uncertainties,
    )
    labels = {named.place: named.label for named in entries}
    on_device = jax.device_put(jax.tree.map(np.asarray, model))
    uncertain = [labels[element.name] for element in model.uncertain]
    return Engine(
        setup=setup,
        model=on_device,
        spectroscopy=spectroscopy,
        planned_for=absorber,
        uncertainties=uncertain,
        entries=entries,
        levels_pa=levels_pa,
        view_count=view_count,
    )


def on_levels(air: Atmosphere, levels_pa: np.ndarray) -> Atmosphere:
    return air if len(levels_pa) == len(air.pressure_pa) else air.on_pressures(levels_pa)


def _cached(name: str, key: Any, build: Any) -> Any:
    return cached(name, [key, code_digest("instruments")], build)


def _front(setup: Setup, table: tables.Band, channels: Channels, views: Views, entries: list[Named]) -> _Front:
    sensor = table.sensor
    assert sensor is not None
    receiver = Receiver.of(sensor)
    response = channel_response(sensor.channel_response, channels.width_hz)
    shift_hz = margins.shift_margin_hz(entries, table.name)
    lo_offset_hz = 0.0
    if setup.recovery and table.name == MAIN:
        shift_hz = shift_hz + channels.width_hz.max()
        lo_offset_hz = setup.recovery.max_shift_hz
    demand = demand_of(
        receiver=receiver,
        channels=channels,
        response=response,
        shift_hz=shift_hz,
        lo_offset_hz=lo_offset_hz,
        log_widths=margins.log_widths(entries, table.name),
    )
    distance_m = -(EARTH_RADIUS_M + views.altitude_m) * np.cos(np.radians(np.mean(views.zenith_deg)))
    return _Front(
        table=table,
        sensor=sensor,
        receiver=receiver,
        response=response,
        demand=demand,
        pattern=antenna.pattern(sensor.antenna, distance_m * setup.limb),
    )


def _view_zenith_deg(front: _Front, views: Views) -> np.ndarray:
    own = np.sort(views.zenith_deg if front.table.zenith_angle_deg is None else [front.table.zenith_angle_deg])
    return own[np.unique(np.linspace(0, len(own) - 1, _MAX_PROBE_VIEWS).round().astype(int))]


def _probe_zenith_deg(front: _Front, views: Views) -> np.ndarray:
    """The views, any reference beam, and the antenna's flank that lies lowest."""
    view_deg = _view_zenith_deg(front, views)
    reference_deg = front.sensor.reference_zenith_angle_deg
    flank_deg = view_deg.max() + front.pattern[0][np.searchsorted(np.cumsum(front.pattern[1]), 0.999)]
    return np.r_[view_deg, flank_deg, [] if reference_deg is None else reference_deg]


def _is_close(planned: Absorber, wanted: Absorber) -> bool:
    """Whether grids planned for one absorber serve another: the same lines, with values within a quarter."""
    if not same_structure(planned, wanted):
        return False
    pairs = list(zip(jax.tree.leaves(planned), jax.tree.leaves(wanted)))
    if not all(a.shape == b.shape and np.allclose(a, b, rtol=0.25, atol=0) for a, b in pairs):
        return False
    return not planned.species or np.allclose(planned.lines["frequency_hz"], wanted.lines["frequency_hz"], rtol=3e-7)


def _sky_plan(setup: Setup, sky: Sky, windows_hz: np.ndarray, gains: np.ndarray, entries: list[Named]) -> SkyPlan:
    grids, air = setup.grids, sky.air
    given_hz = read_frequencies_hz(grids.frequency_file)[0] if grids.frequency_file else grids.frequency_hz
    gases = [str(named.entry.species) for named in entries if named.entry.kind == "gas"]
    wind_m_s = 0.0 if air.wind_m_s is None else float(abs(air.wind_m_s).max())
    options: dict[str, Any] = {
        "variations": {
            gas: np.maximum(air.vmr[gas], _TYPICAL_CHANGE_VMR) for gas in gases if gas in sky.absorber.species
        },
        "window_gain": gains,
        "spread_hz": margins.line_spread_hz(entries, float(windows_hz.max()), wind_m_s),
        "frequency_hz": None if given_hz is None else np.array(given_hz),
        "linear": grids.interpolation == "linear",
        "path_step_m": grids.path_step_m,
    }
    key = [sky, windows_hz, setup.tolerance_k, options]
    return _cached("sky", key, lambda: plan_sky(sky, windows_hz, setup.tolerance_k, **options))


def _pointing(
    front: _Front, sky: Sky, plan: SkyPlan, views: Views, view_count: int, first_beam: int, tolerance_k: float
) -> Pointing:
    view_deg = _view_zenith_deg(front, views)

    def choose() -> antenna.Beams:
        # What is known of the air under a scan's lowest view comes from the pattern's flank, which three beams miss.
        fewest = 4 if view_deg.max() > 90 else 1
        return antenna.choose_beams(
            front.pattern,
            beam_probe(sky=sky, plan=plan, view_deg=view_deg, pattern=front.pattern, tolerance_k=tolerance_k),
            fewest,
        )

    key = [sky, plan.positions, plan.grid.frequency_hz, front.pattern, view_deg, tolerance_k]
    offset_deg, weight = _cached("antenna", key, choose) if front.sensor.antenna else antenna.PENCIL
    own_deg = front.table.zenith_angle_deg
    reference_deg = front.sensor.reference_zenith_angle_deg
    beams = [(offset_deg + (own_deg or 0.0), np.full_like(weight, own_deg is None), weight)]
    if reference_deg is not None:
        beams.append((offset_deg + reference_deg, np.zeros_like(weight), -weight))
    offset_deg, follows, weight = (np.concatenate(parts) for parts in zip(*beams))
    return Pointing(
        offset_deg=offset_deg,
        follows_view=follows,
        weight=weight,
        first_beam=first_beam,
        views=view_count if own_deg is None else 1,
    )


def _spectrometer(front: _Front, channels: Channels, plan: SkyPlan, setup: Setup, entries: list[Named]) -> Spectrometer:
    baselines = {
        named.prefix if named.role == "retrieve" else named.place: baseline_columns(named.entry, channels.frequency_hz)
        for named in entries
        if KINDS[named.entry.kind].build is build_baseline and bands_of(named.entry) == (front.table.name,)
    }
    response = front.response
    demand = front.demand
    linear = setup.grids.interpolation == "linear"
    key = [
        channels.frequency_hz,
        response.edges,
        response.gain(response.edges + 0.1 * np.diff(response.edges).min()),
        response.scale_hz,
        demand.runs_hz,
        np.array(demand.paths),
        demand.log_widths,
        plan.grid.frequency_hz,
        linear,
        baselines,
    ]
    planned = _cached(
        "spectrometer",
        key,
        lambda: plan_spectrometer(
            demand=demand,
            channels=channels,
            response=response,
            sky_hz=plan.grid.frequency_hz,
            linear=linear,
            baselines=baselines,
        ),
    )
    return with_noise_correlation(planned, channels, front.table.noise.correlation)
