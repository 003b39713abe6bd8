"""Planning a model in steps: the demands of the bands, the lines, the grids, the bands, and the elements."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from instruments.elements.entry import BuildContext
from instruments.elements.extents import GasRange, refuse_overlaps
from instruments.elements.setup import PlacedEntry, Setup
from instruments.forward.bands import BandModel
from instruments.forward.element import Element
from instruments.forward.model import ForwardModel
from instruments.planning.bands import BandDraft, draft_band, plan_bands
from instruments.planning.grids import grids_serve, sky_plan, survey_own_absorbers, with_line_table
from instruments.planning.links import link_layout, links_of
from instruments.planning.magnetic import FieldRange, in_planned_field
from instruments.planning.margins import line_spread_hz
from instruments.planning.oxygen import split_cores, warn_of_polarisation, warn_of_unsplit_lines
from instruments.planning.planned import PlannedModel, Varied
from instruments.planning.reference import model_levels_pa, on_levels, with_needed_fields, with_standard_temperature
from instruments.planning.shortfalls import missing_above_k, warn_of_missing_cores
from instruments.planning.spectrometer import SkyWindows
from instruments.planning.spectroscopy import setup_spectroscopy
from instruments.planning.views import PlannedViews, observer_of
from instruments.sensor.channels import Channels, setup_channels
from instruments.sensor.selection import selection_of
from instruments.setups.schema import MAIN
from oem.iteration import Options
from oem.losses import kept_variance
from rtcore import Absorber, Atmosphere, LineList, Sky
from rtcore.arrays import DOUBLE
from rtcore.sky.fields import has_horizontal_wind, without_horizontal_wind

_NEGLIGIBLE = 1e-4  # of the threshold. An ordinary last step leaves ten times as much.


def plan_model(
    varied: Varied = Varied(),  # noqa: B008
    *,
    setup: Setup,
    air: Atmosphere,
    yearly_mean: Callable[[], Atmosphere],
    channels: dict[str, Channels],
    views: PlannedViews,
    view_count: int,
    uncertainties: bool,
    field_range: FieldRange | None,
    user_elements: Sequence[Element],
    like: PlannedModel | None,
) -> PlannedModel:
    """Plan a model on the reference atmosphere `air`. It keeps the grids of `like` if the spectroscopy is similar."""
    plan_again = functools.partial(
        plan_model,
        setup=setup,
        air=air,
        yearly_mean=yearly_mean,
        channels=channels,
        views=views,
        view_count=view_count,
        uncertainties=uncertainties,
        field_range=field_range,
        user_elements=user_elements,
        like=like,
    )
    entries = _acting_entries(setup, uncertainties or setup.solver.fold_uncertainties, varied)
    drafts = _drafts(setup, channels, views, entries)
    windows = _windows(drafts)
    if channels[MAIN].tuning:  # it differs from scan to scan, and all scans are to share the sky's grids
        of_setup = {MAIN: selection_of(setup.sensor, setup_channels(setup.sensor)).used}
        windows = _windows(_drafts(setup, channels | of_setup, views, entries)).widened_to_hold(windows)

    air = with_needed_fields(air, entries)
    levels_pa = model_levels_pa(air, entries)
    retrieved_ranges = _retrieved_ranges(entries, air)
    typical_air = with_standard_temperature(on_levels(without_horizontal_wind(air), levels_pa), setup, views)
    probes_deg = np.unique(np.concatenate([draft.probe_zenith_deg() for draft in drafts]))
    observer = observer_of(setup, views, air, probes_deg)
    spectroscopy = setup_spectroscopy(setup, typical_air, observer, windows)
    is_like = like is not None and grids_serve(like.planned_for, spectroscopy.absorber)
    planned_for = like.planned_for if like and is_like else spectroscopy.absorber
    sky = Sky(typical_air, planned_for, observer, unit=setup.sensor.unit)
    sky = survey_own_absorbers(setup, sky, windows, entries)
    sky, field_change = in_planned_field(sky, setup, entries, field_range)
    width_hz = min(float(draft.channels.unbinned.width_hz.min()) for draft in drafts)
    warn_of_missing_cores(spectroscopy.absorber, windows, width_hz)
    warn_of_unsplit_lines(spectroscopy.absorber, drafts)
    for draft in drafts:
        warn_of_polarisation(spectroscopy.absorber, draft)
    spread_hz = line_spread_hz(entries, float(windows.ranges_hz.max()), air)
    plan = sky_plan(
        setup=setup,
        sky=sky,
        windows=windows,
        entries=entries,
        width_hz=width_hz,
        spread_hz=spread_hz,
        field_change=field_change,
    )

    bands = plan_bands(setup=setup, drafts=drafts, sky=sky, plan=plan, view_count=view_count, entries=entries)
    context = _build_context(
        setup=setup,
        air=air,
        yearly_mean=yearly_mean,
        lines=spectroscopy.lines,
        absorber=dataclasses.replace(spectroscopy.absorber, surveys=sky.absorber.surveys),
        bands=bands,
        channels=channels,
        retrieved_ranges=retrieved_ranges,
    )
    ripples = {}
    for placed in (placed for placed in entries if placed.role == "retrieve"):
        with placed.name_in_errors():
            ripples[placed.place] = placed.entry.ripples(placed.prefix, context)
    in_state = [placed for placed in entries if not ripples.get(placed.place)]
    retrieved = (*_elements(in_state, "retrieve", context), *user_elements)
    precision = setup.solver.precision or DOUBLE
    model = ForwardModel(
        plan=plan,
        absorber=dataclasses.replace(spectroscopy.absorber, precision=precision),
        observer=dataclasses.replace(observer, zenith_deg=np.zeros(0)),
        bands=bands,
        fixed=_elements(entries, "fixed", context),
        uncertain=_elements(entries, "uncertainty", context),
        retrieved=retrieved,
        ripples=tuple(itertools.chain(*ripples.values())),
        tolerance=setup.solver.tolerance,
        apriori_change=setup.errors.apriori_change,
        unit=setup.sensor.unit,
        options=Options(
            method=setup.solver.method,
            max_iterations=setup.solver.max_iterations,
            exact_jacobian=not any(element.needs_like_views for element in retrieved),
            exact_cost=precision == DOUBLE,
            negligible=_NEGLIGIBLE,
        ),
        fold_uncertainties=setup.solver.fold_uncertainties,
        links=links_of(retrieved, entries, setup.solver),
        kept_variance=kept_variance(setup.solver.robust_loss),
    )
    is_still = air.wind_m_s is None and not has_horizontal_wind(air)
    if is_still and model.is_built_in:  # nothing tells which lines a user's own element changes
        model = with_line_table(model, setup, sky, varied.lines)
    return PlannedModel(
        setup=setup,
        model=jax.tree.map(np.asarray, model),
        plain_plan=plan,
        spectroscopy=spectroscopy,
        planned_for=planned_for,
        entries=entries,
        levels_pa=levels_pa,
        view_count=view_count,
        missing_above_k=missing_above_k(sky, windows, width_hz),
        field_range=field_range,
        split_cores={draft.table.name: split_cores(spectroscopy.absorber, draft) for draft in drafts},
        link_layout=link_layout(retrieved, entries, channels),
        views=views,
        context=context,
        plan_again=plan_again,
    )


def _drafts(
    setup: Setup, channels: dict[str, Channels], views: PlannedViews, entries: Sequence[PlacedEntry]
) -> list[BandDraft]:
    return [
        draft_band(
            setup=setup, table=table, sensor=table.sensor, channels=channels[table.name], views=views, entries=entries
        )
        for table in setup.bands
        if table.sensor
    ]


def _windows(drafts: Sequence[BandDraft]) -> SkyWindows:
    return SkyWindows.concatenate([draft.demand.windows() for draft in drafts])


def _acting_entries(setup: Setup, uncertainties: bool, varied: Varied) -> list[PlacedEntry]:
    """The entries that have an effect. Without `uncertainties`, the uncertain ones are held at their values."""
    entries = [
        placed._replace(role="fixed") if placed.role == "uncertainty" and not uncertainties else placed
        for placed in setup.placed_entries()
    ]
    entries = [placed._replace(is_varied=placed.place in varied.places) for placed in entries]
    return [placed for placed in entries if not placed.is_held or placed.entry.acts_when_fixed]


def _retrieved_ranges(entries: Sequence[PlacedEntry], air: Atmosphere) -> list[GasRange]:
    retrieved = {f"{placed.place} ({placed.label})": placed.entry for placed in entries if placed.role == "retrieve"}
    ranges = {name: found for name, entry in retrieved.items() if (found := entry.gas_range(air))}
    refuse_overlaps(ranges)
    return list(ranges.values())


def _build_context(
    *,
    setup: Setup,
    air: Atmosphere,
    yearly_mean: Callable[[], Atmosphere],
    lines: LineList,
    absorber: Absorber,
    bands: Sequence[BandModel],
    channels: dict[str, Channels],
    retrieved_ranges: list[GasRange],
) -> BuildContext:
    pointings = {band.name: band.pointing for band in bands if band.pointing}
    band_of_beam = np.repeat(list(pointings), [pointing.beam_count for pointing in pointings.values()])
    view_of_beam = np.concatenate([pointing.view_numbers() for pointing in pointings.values()])
    return BuildContext(
        setup=setup,
        air=air,
        yearly_mean=yearly_mean,
        lines=lines,
        absorber=absorber,
        beams={name: band_of_beam == name for name in pointings},
        view_counts={name: pointing.views for name, pointing in pointings.items()},
        channels=channels,
        view_of_beam=np.eye(pointings[MAIN].views)[view_of_beam],
        retrieved_ranges=retrieved_ranges,
    )


def _elements(entries: Sequence[PlacedEntry], role: str, context: BuildContext) -> tuple[Element, ...]:
    chosen = [placed for placed in entries if placed.role == role]
    if role != "uncertainty":  # whose order is that of the error budget's sources
        chosen.sort(key=lambda placed: placed.entry.acts_last)
    elements = []
    for placed in chosen:
        with placed.name_in_errors():
            elements.append(placed.entry.build(placed.element_name, context))
    return tuple(elements)
