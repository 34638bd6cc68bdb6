"""Draws a comparison as SVG: a panel of bars for each workload, on a card that suits light and dark pages."""

import json
from pathlib import Path

from compare import Rates, fastest_peer
from kit import Failure, require
from workloads import UNITS

# The local disk is left out: it would flatten every other bar.
NAMES = {
    "dfs": "dfs",
    "dfs-writeback": "dfs, writeback",
    "moosefs": "MooseFS",
    "seaweedfs": "SeaweedFS",
    "juicefs": "JuiceFS",
    "glusterfs": "GlusterFS",
    "cephfs": "CephFS",
}
OUR_COLOURS = {"dfs": "#0b5cad", "dfs-writeback": "#4f9fe8"}
PEER_COLOUR, INK, FAINT_INK = "#aab2bb", "#1f2328", "#59636e"
COLUMNS = 3
MARGIN, HEADING, PANEL_WIDTH, PANEL_HEADING, PANEL_GAP = 20, 62, 296, 24, 20
NAME_WIDTH, LONGEST_BAR, BAR_HEIGHT, BAR_PITCH = 94, 140, 12, 17


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{words}</text>'


def panel(rates: dict[str, Rates], name: str, left: int, top: int) -> list[str]:
    best = fastest_peer(rates, name)
    if not best:
        raise Failure("the chart is relative to the fastest peer, and these rates have none: compare with a peer")
    unit_length = LONGEST_BAR * best / max(row[name] for row in rates.values())
    axis, first = left + NAME_WIDTH, top + PANEL_HEADING
    unit = UNITS[name].removeprefix("4 KiB ")
    scale = f'<tspan dx="8" font-size="11" font-weight="400" fill="{FAINT_INK}">1× = {best:,.0f} {unit}</tspan>'
    shapes = [text(left, top + 12, name + scale, 'font-size="13" font-weight="700"')]
    for place, (system, row) in enumerate(rates.items()):
        y, ratio = first + place * BAR_PITCH, row[name] / best
        length, colour = max(1, ratio * unit_length), OUR_COLOURS.get(system, PEER_COLOUR)
        style = 'font-weight="700"' if system in OUR_COLOURS else f'fill="{FAINT_INK}"'
        shapes += [
            text(axis - 6, y + 10, NAMES[system], f'text-anchor="end" {style}'),
            f'<rect x="{axis}" y="{y}" width="{length:.1f}" height="{BAR_HEIGHT}" rx="2" fill="{colour}"/>',
            text(axis + length + 5, y + 10, f"{ratio:.{2 if ratio < 10 else 1}f}×", style),
        ]
    return shapes


def draw(rates: dict[str, Rates]) -> str:
    panel_height = PANEL_HEADING + len(rates) * BAR_PITCH + PANEL_GAP
    width, height = 2 * MARGIN + COLUMNS * PANEL_WIDTH, HEADING + -(-len(UNITS) // COLUMNS) * panel_height
    title = "Speed, relative to the fastest peer on each workload"
    shapes = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        f'role="img" font-family="Helvetica, Arial, sans-serif" font-size="11" fill="{INK}">',
        f"<title>{title}</title>",
        f'<rect x="0.5" y="0.5" width="{width - 1}" height="{height - 1}" rx="8" fill="#fff" stroke="#d1d9e0"/>',
        text(MARGIN, 28, title, 'font-size="16" font-weight="700"'),
        text(MARGIN, 45, "Longer is faster. Each panel has its own scale.", f'font-size="12" fill="{FAINT_INK}"'),
    ]
    for place, name in enumerate(UNITS):
        row, column = divmod(place, COLUMNS)
        shapes += panel(rates, name, MARGIN + column * PANEL_WIDTH, HEADING + row * panel_height)
    return "\n".join([*shapes, "</svg>\n"])


def chart(json_path: Path, svg_path: Path) -> None:
    try:
        saved = json.loads(json_path.read_text())
        rates = {system: {name: float(saved[system][name]) for name in UNITS} for system in NAMES if system in saved}
    except (ValueError, KeyError, TypeError) as error:
        raise Failure(f"{json_path} is not what `compare --json` writes: {error!r}") from None
    require(rates, f"{json_path} has the rates of no known system")
    svg_path.write_text(draw(rates))
