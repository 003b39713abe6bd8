"""One self-contained HTML page on a run. Every text goes through the template's escaping."""

import base64
import collections
import io
import os
import re
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from instruments.analysis.archive import Archive
from instruments.analysis.kernels import choose_profile, profiles_of
from instruments.analysis.screening import Screening
from instruments.analysis.trends.days import setup_changes
from instruments.exports.report_findings import describe_gaps, steps_in
from instruments.files.datasets.product import FORMAT_VERSION
from instruments.files.inputs import as_list
from instruments.files.output.atomic import check_output, write_text
from instruments.files.unread import unread_inputs
from instruments.plots.run import MEASURES, fit_figure, profiles_figure, quality_figure, ripple_names
from instruments.plots.style import STYLE, formula, to_the_minute
from instruments.status import DOUBT_MEANINGS, DOUBT_NAMES, STATUS_NAMES, reached_solver
from rtcore.errors import InputError
from rtcore.support.cache import installed_version
from rtcore.text.decode import PathLike

if TYPE_CHECKING:
    import xarray

_WORST_FITS = 5
_REASONS_SHOWN, _LINES_SHOWN = 5, 30
_MOST_CHARACTERS = {"line": 500, "setup": 50_000}
_NUMBER = re.compile(r"\S*\d\S*")
_OF_TIME = ("time", "status", "quality", "reason", *MEASURES)


class _Count(NamedTuple):
    name: str
    spectra: int
    share: float
    reasons: list[str]


class _Fit(NamedTuple):
    title: str
    source: str
    reason: str
    image: str | None


def write_report(sources: Any, path: PathLike, *, gas: str | None = None, screening: Screening | None = None) -> None:
    """Write a page on a run: what is missing, the verdicts, the profiles and their steps, and the worst fits.

    Args:
        sources: level-2 files, folders or datasets.
        path: the HTML file.
        gas: the prefix of the profile to show. By default a horizontal wind, ozone, CO, or else the first.
        screening: the profiles to draw. The others are counted, with the reason, unless they lie outside its dates.
    """
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} would not open in a browser. Give a name that ends in .html.")
    archive = Archive(sources, screening or Screening(), kernels=False, flagged=True, skips_unread=True)
    check_output(path, archive.files)
    layout = archive.layout(0).to_xarray()
    name = choose_profile(layout, gas) if gas or profiles_of(layout) else None
    wanted = {*_OF_TIME, *ripple_names(layout), *(f"{name}_{suffix}" for suffix in ("x", "z", "mr", "in_range", "dof"))}
    run = archive.load(slice(None), wanted).to_xarray()
    if "status" not in run or "cost" not in run:
        raise InputError(
            "a report needs the status and cost of our own level 2, which GEOMS and other programs' files lack. "
            "Give the output of `mesoline retrieve`."
        )
    usable = run.isel(time=archive.reasons == "")
    has_profiles = name is not None and usable.sizes["time"] > 0
    changes = setup_changes(archive)
    steps = steps_in(usable, str(name), changes) if has_profiles else []
    marks = {"The setup changes": changes, "A step": [step.time for step in steps]}
    with matplotlib.rc_context(STYLE):
        images = {
            "profiles": _png(profiles_figure(usable, str(name), marks)) if has_profiles else None,
            "quality": _png(quality_figure(run, name)),
        }
        worst = _worst_fits(archive, run, name)
    template = (resources.files(__package__) / "report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
        instrument=_shorten(archive.attrs.get("instrument", "")),
        gas=formula(name or ""),
        count=len(archive),
        copies=archive.attrs["copies"],
        span=_span(archive.times),
        unread=_first_of([_shorten(reason) for reason in _unread(sources, archive)]),
        gaps=_first_of(describe_gaps(archive.times)),
        left_out=archive.attrs["left_out"],
        steps=steps,
        statuses=_statuses(run),
        doubts=_doubts(run),
        images=images,
        worst=worst,
        setup=_shorten(archive.attrs.get("setup", ""), "setup"),
        version=installed_version("mesoline"),
        format_version=FORMAT_VERSION,
    )
    write_text(path, page)


def _unread(sources: Any, archive: Archive) -> list[str]:
    folders = [Path(one) for one in as_list(sources) if isinstance(one, str | os.PathLike) and os.path.isdir(one)]
    return list(dict.fromkeys([*archive.unread, *(reason for folder in folders for reason in unread_inputs(folder))]))


def _first_of(lines: list[str]) -> list[str]:
    return lines[:_LINES_SHOWN] + [f"And {len(lines) - _LINES_SHOWN} more."] * (len(lines) > _LINES_SHOWN)


def _shorten(text: object, kind: str = "line") -> str:
    """Shorten a text. Characters that UTF-8 cannot hold, such as stray bytes in a file's name, are replaced."""
    whole, most = str(text).encode(errors="replace").decode(), _MOST_CHARACTERS[kind]
    return whole if len(whole) <= most else f"{whole[:most]} …"


def _png(figure: Figure) -> str:
    """Encode a figure as PNG. With pixels, the size of the page does not grow with the run."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120, metadata={"Software": None})
    return base64.b64encode(content.getvalue()).decode()


def _span(times: np.ndarray) -> str:
    known = times[~np.isnat(times)]
    return f"{to_the_minute(known.min())} to {to_the_minute(known.max())} UTC" if known.size else "without times"


def _in_words(status: int) -> str:
    return STATUS_NAMES.get(status, "unknown").replace("_", " ")


def _statuses(run: "xarray.Dataset") -> list[_Count]:
    """Count the spectra by status. Reasons that differ only in their numbers count as one, and the first is shown."""
    counts = []
    for code, spectra in zip(*np.unique(run.status.values, return_counts=True)):
        reasons = (
            [str(reason) for reason in run.reason.values[run.status.values == code] if reason]
            if "reason" in run
            else []
        )
        kinds = [_NUMBER.sub("", reason) for reason in reasons]
        examples = dict(zip(kinds[::-1], reasons[::-1]))
        common = collections.Counter(kinds).most_common(_REASONS_SHOWN)
        shown = [f"{count} × {_shorten(examples[kind])}" for kind, count in common]
        if others := len(reasons) - sum(count for _, count in common):
            shown.append(f"{others} × other reasons")
        name = _in_words(int(code))
        counts.append(
            _Count(name=f"{name} ({code})", spectra=int(spectra), share=spectra / run.sizes["time"], reasons=shown)
        )
    return counts


def _doubts(run: "xarray.Dataset") -> list[_Count]:
    """Count the doubts about the converged spectra. Files of release 0.1 have no quality."""
    converged = run.status.values == 0
    quality = run.quality.values[converged] if "quality" in run else np.full(converged.sum(), -1)
    doubts = [
        (name.replace("_", " "), (quality > 0) & (quality & bit > 0), [DOUBT_MEANINGS[bit]])
        for bit, name in DOUBT_NAMES.items()
    ]
    rows = [
        ("none", quality == 0, []),
        *doubts,
        ("not judged", quality < 0, ["These were retrieved without the checks."]),
    ]
    return [
        _Count(name=name, spectra=int(holds.sum()), share=float(holds.mean()), reasons=reasons)
        for name, holds, reasons in rows
        if holds.any()
    ]


def _worst_fits(archive: Archive, run: "xarray.Dataset", gas: str | None) -> list[_Fit]:
    """Choose the fits to show: first the flagged ones, and then those with the highest cost."""
    status, cost = run.status.values, run.cost.values
    fitted = np.flatnonzero(reached_solver(status) & np.isfinite(cost))
    fits = []
    for row in fitted[np.lexsort((-cost[fitted], status[fitted] == 0))][:_WORST_FITS]:
        one = archive.load_whole(int(row)).to_xarray().isel(time=0)
        if "f_by_time" in one:
            one = one.assign_coords(f=one.f_by_time.values)
        is_drawn = gas is not None and "yf" in one and bool(np.isfinite(one.yf.values).any())
        when = f"Spectrum {row}" if np.isnat(archive.times[row]) else f"{to_the_minute(archive.times[row])} UTC"
        verdict = _in_words(int(status[row]))
        fits.append(
            _Fit(
                title=f"{when}: {verdict}, cost {cost[row]:.2f}",
                source=_shorten(one.level1_source.item() if "level1_source" in one else ""),
                reason=_shorten(one.reason.item() if "reason" in one else ""),
                image=_png(fit_figure(one, str(gas))) if is_drawn else None,
            )
        )
    return fits
