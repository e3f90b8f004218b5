"""Fills the manual's figures in from docs/performance.json, between `<!-- bench:NAME -->` marks."""
import json
import pathlib
import re
import textwrap

import chart
import tables

ROOT = pathlib.Path(__file__).resolve().parents[2]
RESULTS = ROOT / "docs/performance.json"
PAGES = (ROOT / "README.md", ROOT / "docs/performance.md")
CHART = ROOT / "docs/performance.svg"
BLOCK = re.compile(r"(<!-- bench:(\w+) -->\n).*?(<!-- /bench -->)", re.DOTALL)


def headline(results):
    families = [tables.of_family(results, family) for family in tables.FAMILIES]

    def times(contender, counts, rival="ipmr", part="instructions"):
        def span(found):
            ratios = [tables.cost(found, rival, count, part)
                      / tables.cost(found, contender, count, part) for count in counts]
            return " to ".join(dict.fromkeys(f"{pick(ratios):.1f}" for pick in (min, max)))

        return "{} ({})".format(*map(span, families))

    joins = [found["control"]["large"]["join"] for found in families]
    lines = [
        f"XDP forwards a packet in {times('cbtd-xdp', [1])} times fewer instructions than the "
        f"kernel's ipmr to one output, and {times('cbtd-xdp', [2, 4, 8, 16])} times fewer to 2 to "
        f"16. TC takes {times('cbtd-tc', [1, 2, 4, 8, 16])} times fewer.",
        f"In CPU time, XDP has {times('cbtd-xdp', [4], 'bridge', 'host')} times the kernel "
        "bridge's rate at 4 outputs.",
        f"{joins[0]['groups']:,} groups join over three hops in {joins[0]['seconds']:.1f} "
        f"({joins[1]['seconds']:.1f}) s.",
    ]
    return "\n".join(textwrap.fill(line, 100, initial_indent="- ", subsequent_indent="  ")
                     for line in lines)


def contents(results):
    """{path: what it should hold}."""
    blocks = {name: table for name, (_, table) in tables.render(results).items()}
    blocks["headline"] = headline(results)
    blocks.setdefault("outage", "Not measured.")
    blocks.setdefault("kvm", "The machine has no KVM, so there are no times from the guest.")
    return {CHART: chart.draw(results),
            **{path: BLOCK.sub(lambda mark: f"{mark[1]}{blocks[mark[2]]}\n{mark[3]}",
                               path.read_text()) for path in PAGES}}


def refresh():
    for path, text in contents(json.loads(RESULTS.read_text())).items():
        path.write_text(text)
