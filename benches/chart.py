"""A bar chart in SVG."""

from xml.sax.saxutils import escape

LEFT, WIDTH, ROW, TOP = 190, 420, 28, 44


def draw(micros: dict[str, float], peers: set[str]) -> str:
    height = TOP + ROW * len(micros) + 8
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{LEFT + WIDTH + 80}" height="{height}"'
        ' font-family="sans-serif" font-size="14">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="12" y="24" font-weight="bold">Server CPU time for one Zn request'
        " (zn-gateway in blue; less is better)</text>",
    ]
    for row, (name, value) in enumerate(micros.items()):
        y, length = TOP + ROW * row, WIDTH * value / max(micros.values())
        colour = "#999999" if name in peers else "#1f6fb2"
        lines += [
            f'<text x="{LEFT - 8}" y="{y + 15}" text-anchor="end">{escape(name)}</text>',
            f'<rect x="{LEFT}" y="{y}" width="{length:.0f}" height="20" fill="{colour}"/>',
            f'<text x="{LEFT + length + 6:.0f}" y="{y + 15}">{value:.1f} µs</text>',
        ]
    return "\n".join([*lines, "</svg>", ""])
