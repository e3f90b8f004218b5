"""Draws guest instructions against outputs, as bars in SVG."""
from tables import NAMES, SMALL, cost

COLOURS = {"ipmr": "#b3413a", "bridge": "#d9a066", "cbtd-tc": "#5b9bd5", "cbtd-xdp": "#14508c",
           "bare-xdp": "#9aa0a6"}
WIDTH, LEFT, LONGEST, TOP, BAR, GAP = 720, 160, 440, 56, 15, 16


def text(x, y, words, style=""):
    return f'<text x="{x:.0f}" y="{y}"{style}>{words}</text>'


def draw(results):
    counts = sorted({row["outputs"] for row in results["instructions"]["replication"]})
    shapes = [text(12, 22, f"Guest instructions for each {SMALL}-byte packet (fewer is better)",
                   ' font-size="15" font-weight="bold"'),
              text(12, 40, "Each set of bars is scaled to its ipmr bar")]
    y = TOP
    for count in counts:
        shapes.append(text(12, y + 11, f"{count} output{'s' * (count > 1)}", ' font-weight="bold"'))
        for name, colour in COLOURS.items():
            value = cost(results, name, count)
            length = LONGEST * value / cost(results, "ipmr", count)
            shapes += [text(LEFT - 6, y + 11, NAMES[name], ' text-anchor="end"'),
                       f'<rect x="{LEFT}" y="{y}" width="{length:.0f}" height="{BAR - 2}" '
                       f'fill="{colour}"/>',
                       text(LEFT + length + 6, y + 11, f"{value:,.0f}")]
            y += BAR
        y += GAP
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" '
        'font-family="sans-serif" font-size="12">',
        f'<rect width="{WIDTH}" height="{y}" fill="white"/>', *shapes, "</svg>\n"])
