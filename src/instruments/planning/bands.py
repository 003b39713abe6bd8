"""Planning each band in two steps: first its demands on the sky's grids, and then its beams and its spectrometer."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from instruments.elements.setup import PlacedEntry, Setup
from instruments.forward.bands import BandModel, Pointing
from instruments.planning import margins
from instruments.planning.beams import antenna_beams
from instruments.planning.spectrometer import Demand, demand_of, plan_spectrometer, with_noise_correlation
from instruments.planning.views import PlannedViews, tangent_distance_m
from instruments.sensor import antenna
from instruments.sensor.channels import OSCILLATOR_STEP_HZ, Channels
from instruments.sensor.receiver import Receiver
from instruments.sensor.responses import Response, channel_response
from instruments.sensor.ripple import Knots
from instruments.sensor.spectrometer import Spectrometer
from instruments.sensor.tiles import TiledMatrix, TileGroup
from instruments.setups import sensor as tables
from instruments.setups.schema import MAIN
from rtcore import Sky
from rtcore.planning.plan import SkyPlan
from rtcore.support.cache import code_digest, load_or_build

_MAX_PROBE_VIEWS = 16
# One channel, which shows the one value of its signal.
_THERMOMETER = Spectrometer(
    nodes_hz=np.zeros(1),
    design=TiledMatrix((TileGroup.of(np.zeros(1, int), [(np.zeros(1, int), np.ones((1, 1)))], size=1),), (1, 1)),
    flat=np.ones(1),
    log_widths=np.zeros(1),
    correlation=None,
    baselines=(),
)


@dataclasses.dataclass(frozen=True)
class BandDraft:
    """A band before the sky's grids are chosen."""

    table: tables.Band
    sensor: tables.Sensor
    channels: Channels
    receiver: Receiver
    response: Response
    demand: Demand
    pattern: antenna.Beams
    view_deg: Float[np.ndarray, " view"]  # a sample of its views, which its beams are tested on

    def probe_zenith_deg(self) -> Float[np.ndarray, " beam"]:
        """The angles that grids are tested at: the views, any reference beam, and the lowest flank of the antenna."""
        offset_deg, weight = self.pattern
        flank_deg = self.view_deg.max() + offset_deg[np.searchsorted(np.cumsum(weight), 0.999)]
        reference_deg = self.sensor.reference_zenith_angle_deg
        return np.r_[self.view_deg, flank_deg, [] if reference_deg is None else reference_deg]


def draft_band(
    *,
    setup: Setup,
    table: tables.Band,
    sensor: tables.Sensor,
    channels: Channels,
    views: PlannedViews,
    entries: Sequence[PlacedEntry],
) -> BandDraft:
    tuning = channels.tuning
    if tuning and sensor.mixer:
        sensor = sensor.model_copy(update={"mixer": sensor.mixer.model_copy(update={"lo_hz": tuning.lo_hz})})
    receiver = Receiver.of(sensor).changed(middle_hz=channels.middle_hz)
    response = channel_response(sensor.channel_response, channels.unbinned.width_hz)
    shift_hz = margins.channel_shift_hz(entries, table.name, channels)
    lo_offset_hz = 0.0
    if setup.recovery and table.name == MAIN:
        shift_hz += channels.width_hz.max()
        lo_offset_hz = setup.recovery.max_shift_hz
    if tuning:
        shift_hz += tuning.spread_hz
        lo_offset_hz += OSCILLATOR_STEP_HZ / 2
    demand = demand_of(
        receiver=receiver,
        channels=channels.unbinned,
        response=response,
        shift_hz=shift_hz,
        lo_offset_hz=lo_offset_hz,
        log_widths=margins.log_widths(entries, table.name),
    )
    every_view_deg = np.sort(views.zenith_deg if table.zenith_angle_deg is None else [table.zenith_angle_deg])
    sampled = np.unique(np.linspace(0, len(every_view_deg) - 1, _MAX_PROBE_VIEWS).round().astype(int))
    return BandDraft(
        table=table,
        sensor=sensor,
        channels=channels,
        receiver=receiver,
        response=response,
        demand=demand,
        pattern=antenna.pattern(sensor.antenna, tangent_distance_m(setup, views)),
        view_deg=every_view_deg[sampled],
    )


def plan_bands(
    *,
    setup: Setup,
    drafts: Sequence[BandDraft],
    sky: Sky,
    plan: SkyPlan,
    view_count: int,
    entries: Sequence[PlacedEntry],
) -> tuple[BandModel, ...]:
    """Plan every band of the setup, in order. A band without a draft is a thermometer."""
    bands = {
        table.name: BandModel(_THERMOMETER, pointing=None, receiver=None, name=table.name) for table in setup.bands
    }
    first_beam = 0
    is_polarised = setup.absorption.zeeman or any(draft.sensor.stokes_weights[0] != 1 for draft in drafts)
    for draft in drafts:
        beams = antenna.PENCIL
        if draft.sensor.antenna:
            beams = antenna_beams(
                sky=sky, plan=plan, view_deg=draft.view_deg, pattern=draft.pattern, tolerance_k=setup.tolerance_k
            )
        pointing = _pointing(draft, beams, view_count=view_count, first_beam=first_beam)
        if is_polarised:
            pointing = dataclasses.replace(
                pointing,
                polarisation=draft.sensor.stokes_weights,
                polarisation_per_azimuth=draft.sensor.polarisation_per_azimuth or 0,
            )
        bands[draft.table.name] = BandModel(
            spectrometer=_spectrometer(draft, plan, setup, entries),
            pointing=pointing,
            receiver=draft.receiver,
            name=draft.table.name,
        )
        first_beam += pointing.beam_count
    return tuple(bands.values())


def _pointing(draft: BandDraft, beams: antenna.Beams, *, view_count: int, first_beam: int) -> Pointing:
    offset_deg, weight = beams
    fixed_deg = draft.table.zenith_angle_deg
    reference_deg = draft.sensor.reference_zenith_angle_deg
    follows_view = np.full_like(weight, fixed_deg is None)
    all_offsets_deg = offset_deg + (fixed_deg or 0.0)
    if reference_deg is not None:  # beam switching subtracts the same pattern about a fixed angle
        all_offsets_deg = np.r_[all_offsets_deg, offset_deg + reference_deg]
        follows_view = np.r_[follows_view, np.zeros_like(weight)]
        weight = np.r_[weight, -weight]
    return Pointing(
        offset_deg=all_offsets_deg,
        follows_view=follows_view,
        weight=weight,
        first_beam=first_beam,
        views=view_count if fixed_deg is None else 1,
    )


def _baselines(
    draft: BandDraft, entries: Sequence[PlacedEntry]
) -> dict[str, Float[np.ndarray, "channel _coefficient"]]:
    baselines = {}
    for placed in entries:
        if draft.table.name in placed.entry.band_names:
            with placed.name_in_errors():
                columns = placed.entry.baseline_design(draft.sensor, draft.channels)
            if columns is not None:
                baselines[placed.element_name] = columns
    return baselines


def _splines(draft: BandDraft, entries: Sequence[PlacedEntry]) -> dict[str, Knots]:
    splines = {}
    for placed in entries:
        if draft.table.name in placed.entry.band_names:
            with placed.name_in_errors():
                knots = placed.entry.ripple_knots(draft.channels)
            if knots is not None:
                splines[placed.element_name] = knots
    return splines


def _spectrometer(draft: BandDraft, plan: SkyPlan, setup: Setup, entries: Sequence[PlacedEntry]) -> Spectrometer:
    response, demand = draft.response, draft.demand
    baselines = _baselines(draft, entries)
    in_signal = [placed for placed in entries if placed.role == "uncertainty" or placed.entry.is_linked]
    integrated_out = [placed for placed in entries if placed.role == "retrieve" and not placed.entry.is_linked]
    splines = _splines(draft, in_signal)
    ripple = next(iter(_splines(draft, integrated_out).values()), None)
    sky_hz = np.asarray(plan.grid.frequency_hz)
    linear = setup.grids.interpolation == "linear"
    sampled_gain = response.gain(response.edges + 0.1 * np.diff(response.edges).min())  # stands for the function
    key = [
        [draft.channels.frequency_hz, draft.channels.unbinned.frequency_hz],
        [draft.channels.middle_hz, draft.channels.half_span_hz],
        [response.edges, sampled_gain, response.scale_hz],
        [demand.runs_hz, np.array(demand.paths), demand.log_widths],
        [sky_hz, linear, baselines, str([splines, ripple]), code_digest("instruments")],
    ]
    build = functools.partial(
        plan_spectrometer,
        demand=demand,
        channels=draft.channels,
        response=response,
        sky_hz=sky_hz,
        linear=linear,
        baselines=baselines,
        splines=splines,
        ripple=ripple,
    )
    spectrometer = load_or_build("spectrometer", key, build, "Weighting the channels")
    return with_noise_correlation(spectrometer, draft.channels, draft.table.noise.correlation)
