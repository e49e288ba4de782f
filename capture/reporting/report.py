"""One HTML file, with no script and nothing to fetch, on one run or several on the same axes."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ulna import __version__
from ulna.capture.reading.loading import Capture
from ulna.capture.reporting import drawing
from ulna.capture.reporting.figures import key_figures
from ulna.capture.reporting.output import replacing
from ulna.capture.reporting.panels import Panel, panels
from ulna.capture.reporting.plan_view import draw_plan_view, has_plan_view
from ulna.capture.reporting.plans import plans
from ulna.common.errors import InputError, printable
from ulna.planning.maps.drawing import draw_map

MAX_RUNS = len(drawing.COLOURS)
MAX_MAPS = 20  # of each run
MAX_EVENTS = 500  # of each run; every fault is listed besides

Overlay = list[tuple[int, Panel]]  # the same quantity in each run that has it, by the run's index


def _text(value: object) -> str:
    return escape(printable(str(value)))


def _run_names(captures: Sequence[Capture]) -> list[str]:
    names = [capture.path.stem for capture in captures]
    return names if len(set(names)) == len(names) else [str(c.path) for c in captures]


def _sections(captures: Sequence[Capture]) -> dict[tuple[str, str], list[Overlay]]:
    """Runs of one arm each are compared whatever they call it; otherwise arms pair up by name."""
    alone = all(len(capture.arms) == 1 for capture in captures)
    found: dict[tuple[str, str], dict[tuple[str, str], Overlay]] = {}
    for run, capture in enumerate(captures):
        for panel in panels(capture):
            owner = "" if alone and panel.owner in capture.arms else panel.owner
            section = found.setdefault((owner, panel.section), {})
            section.setdefault((panel.name, panel.unit), []).append((run, panel))
    return {key: list(section.values()) for key, section in found.items()}


def _draw_limits(axes: Axes, panel: Panel, stated: bool) -> None:
    """A limit far from the curve is written as text and not drawn, which would flatten it."""
    low, high = axes.get_ylim()
    reach = np.inf if panel.unit.endswith("/s") else max(high - low, 20.0)
    for limit in panel.limits:
        if limit is not None and low - reach < limit < high + reach:
            axes.axhline(limit, color=drawing.ALARM, linewidth=1, linestyle=":")
    if stated and panel.limits != (None, None):
        ends = ("none" if limit is None else f"{limit:.4g}" for limit in panel.limits)
        axes.text(1, 1.04, "limits " + " to ".join(ends), transform=axes.transAxes,
                  ha="right", va="bottom", color="#777777", size=7.5)  # fmt: skip


def _draw(axes: Axes, overlay: Overlay, captures: Sequence[Capture]) -> None:
    for run, panel in overlay:
        colour = drawing.COLOURS[run]
        axes.plot(*drawing.thinned(panel.t, panel.values), color=colour)
        if panel.asked is not None:
            colour = colour if len(captures) > 1 else "#222222"
            axes.plot(*drawing.thinned(*panel.asked), "--", color=colour, linewidth=0.8)
    first = overlay[0][1]
    if len(captures) == 1:
        drawing.mark_events(axes, captures[0], first.owner)
    for panel in {panel.limits: panel for _, panel in overlay}.values():
        _draw_limits(axes, panel, stated=all(p.limits == panel.limits for _, p in overlay))
    drawing.label(axes, first.name, first.unit, captures)


def _svg(figure: Figure, name: str) -> str:
    """The figure as an element of the page. Matplotlib has escaped its text."""
    stream = io.StringIO()
    figure.savefig(
        stream, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    text = stream.getvalue()
    text = re.sub(r'<g id="[^"]*"', "<g", text[text.index("<svg") :])
    text = re.sub(r"<style.*?</style>", "", text, count=1, flags=re.DOTALL)
    return text.replace("<svg", f'<svg role="img" aria-label="{_text(name)}"', 1)


def _chart(overlays: list[Overlay], captures: Sequence[Capture], name: str) -> str:
    columns = 4 if len(overlays) in (4, 8) or overlays[0][0][1].section.startswith("Joint") else 3
    rows = -(-len(overlays) // columns)
    height = 0.2 + 2.1 * rows
    figure = Figure((13, height))
    figure.subplots_adjust(0.045, 0.45 / height, 0.99, 1 - 0.3 / height, 0.24, 0.45)
    for i, overlay in enumerate(overlays):
        axes = figure.add_subplot(rows, columns, i + 1)
        _draw(axes, overlay, captures)
        if i + columns >= len(overlays):
            axes.set_xlabel("time (s)", color="#555555")
    return _svg(figure, name)


def _plan_view(captures: Sequence[Capture]) -> str:
    figure = Figure((13, 5.5))
    figure.subplots_adjust(0.06, 0.1, 0.99, 0.94)
    draw_plan_view(figure.subplots(), captures)
    return _svg(figure, "Plan view")


def _maps(capture: Capture) -> str:
    found, html = list(islice(plans(capture), MAX_MAPS + 1)), ""
    for plan in found[:MAX_MAPS]:
        if plan.map is None:
            html += f'<p class="alert">{_text(plan.problem)}</p>'
            continue
        figure = Figure((13, 4.4))
        figure.subplots_adjust(0.05, 0.11, 0.76, 0.93)
        axes = figure.subplots()
        draw_map(axes, plan.map, plan.executed)
        axes.set_title(printable(plan.title))
        html += _svg(figure, f"The plan of {plan.title}")
    return html + f"<p>Only the first {MAX_MAPS} plans are shown.</p>" * (len(found) > MAX_MAPS)


def _table(head: Iterable[str], rows: Iterable[str]) -> str:
    titles = "".join(f"<th>{title}</th>" for title in head)
    return f"<table><thead><tr>{titles}</tr></thead><tbody>{''.join(rows)}</tbody></table>"


def _key(run: int, name: str) -> str:
    return f'<span class="key" style="border-color:{drawing.COLOURS[run]}">{_text(name)}</span>'


def _summary(captures: Sequence[Capture], keys: list[str]) -> str:
    figures = [key_figures(capture) for capture in captures]
    rows = (
        f"<tr><th>{_text(name)}</th>"
        + "".join(f"<td>{_text(run.get(name, ''))}</td>" for run in figures)
        + "</tr>"
        for name in dict.fromkeys(name for run in figures for name in run)
    )
    return _table(["", *keys], rows)


def _events(capture: Capture) -> str:
    shown = [e for i, e in enumerate(capture.events) if i < MAX_EVENTS or e.level == "fault"]
    rows = (
        f'<tr class="{e.level}"><td>{e.t:.3f}</td><td>{_text(e.process)}</td>'
        f"<td>{e.level}</td><td>{_text(e.text)}</td></tr>"
        for e in shown
    )
    more = len(capture.events) - len(shown)
    rest = f"<p>{more} more are left out: see <code>ulna export --events</code>.</p>" * (more > 0)
    return _table(("time (s)", "process", "level", "text"), rows) + rest


def _parts(captures: Sequence[Capture], keys: list[str]) -> Iterator[tuple[str, str]]:
    """The title and the HTML of each section."""
    captions = [f"<h3>{key}</h3>" if len(keys) > 1 else "" for key in keys]
    yield "Summary", _summary(captures, keys)
    if has_plan_view(captures):
        yield "Plan view", _plan_view(captures)
    pairs = list(zip(captions, captures, strict=True))
    drawn = [(caption, _maps(capture)) for caption, capture in pairs]
    if maps := "".join(caption + html for caption, html in drawn if html):
        yield "Plans", maps
    for (owner, section), overlays in _sections(captures).items():
        title = f"{owner}: {section[0].lower()}{section[1:]}" if owner else section
        yield title, _chart(overlays, captures, title)
    if events := "".join(caption + _events(c) for caption, c in pairs if c.events):
        yield "Events", events
    folded = "<details><summary>{}</summary><pre>{}</pre></details>"
    texts = (_text(capture.scenario.expandtabs()) for capture in captures)
    yield "Scenario", "".join(map(folded.format, keys, texts))


def report(captures: Sequence[Capture], page: str | os.PathLike[str]) -> None:
    if not 1 <= len(captures) <= MAX_RUNS:
        raise InputError(f"{len(captures)} runs", f"Compare at most {MAX_RUNS} in one report.")
    names = _run_names(captures)
    keys = [_key(run, name) for run, name in enumerate(names)]
    title = _text(", ".join(dict.fromkeys(capture.name for capture in captures)))
    with replacing(page) as stream, drawing.styled():
        parts = list(enumerate(_parts(captures, keys)))
        links = "".join(f'<a href="#s{i}">{_text(name)}</a>' for i, (name, _) in parts)
        warnings = "".join(f'<p class="alert">{_text(w)}</p>' for c in captures for w in c.warnings)
        sections = "\n".join(
            f'<section id="s{i}"><h2>{_text(name)}</h2>{html}</section>'
            for i, (name, html) in parts
        )
        stream.write(
            f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; \
img-src data:">
<title>{title} - Ulna report</title>
<style>{files("ulna.capture.reporting").joinpath("report.css").read_text()}</style></head>
<body><h1>{title}</h1><nav>{links}</nav>{warnings}
<p class="legend">{"".join(keys)}<span class="key asked">desired or commanded</span>
<span class="key limit">limit</span></p>
{sections}
<footer>Ulna {__version__}. Grey lines mark steps, and red lines faults.</footer></body></html>
""".encode()
        )
