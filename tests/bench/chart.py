"""Draws guest instructions against outputs, as bars in SVG."""
from tables import FAMILIES, NAMES, SMALL, cost, of_family

COLOURS = {"ipmr": "#b3413a", "bridge": "#d9a066", "cbtd-tc": "#5b9bd5", "cbtd-xdp": "#14508c",
           "bare-xdp": "#9aa0a6"}
OUTPUTS = (1, 2, 4, 8, 16)
MARGIN, PANEL, LABEL, LONGEST, TOP, BAR, GAP = 90, 380, 80, 220, 78, 15, 14
BOLD = ' font-weight="bold"'


def text(x, y, words, style=""):
    return f'<text x="{x:.0f}" y="{y}"{style}>{words}</text>'


def top_of(position):
    return TOP + position * (len(COLOURS) * BAR + GAP)


def panel(results, family, left):
    yield text(left, TOP - 10, FAMILIES[family], f' font-size="14"{BOLD}')
    names = {**NAMES, "ipmr": "ip6mr"} if family == "ipv6" else NAMES
    for position, count in enumerate(OUTPUTS):
        costs = {name: cost(results, name, count) for name in COLOURS}
        for line, (name, value) in enumerate(costs.items()):
            y, length = top_of(position) + line * BAR, LONGEST * value / max(costs.values())
            yield text(left - 6, y + 11, names[name], ' text-anchor="end"')
            yield (f'<rect x="{left}" y="{y}" width="{length:.0f}" height="{BAR - 2}" '
                   f'fill="{COLOURS[name]}"/>')
            yield text(left + length + 6, y + 11, f"{value:,.0f}")


def draw(results):
    shapes = [text(12, 22, f"Guest instructions for each {SMALL}-byte packet (fewer is better)",
                   f' font-size="15"{BOLD}'),
              text(12, 40, "Each set of bars is scaled to its longest")]
    shapes += [text(12, top_of(position) + 11, f"{count} output{'s' * (count > 1)}", BOLD)
               for position, count in enumerate(OUTPUTS)]
    for position, family in enumerate(FAMILIES):
        shapes += panel(of_family(results, family), family, MARGIN + position * PANEL + LABEL)
    size = f'width="{MARGIN + len(FAMILIES) * PANEL}" height="{top_of(len(OUTPUTS))}"'
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">',
        f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
