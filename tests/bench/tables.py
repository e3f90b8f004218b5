"""The benchmark's results as Markdown tables, for the terminal and for the manual alike.

Results are keyed by part and then by family.
"""
import json
import pathlib
import statistics

import control

FAMILIES = {"ipv4": "IPv4", "ipv6": "IPv6"}
NAMES = {"cbtd-xdp": "cbtd XDP", "cbtd-tc": "cbtd TC", "ipmr": "ipmr", "bridge": "Bridge",
         "bare-xdp": "Bare XDP", "bare-tc": "Bare TC", "plain": "No program"}
UNITS = {"instructions": "instructions", "kvm": "ns, guest", "host": "ns, host"}
CASES = {"program": "The program alone", "egress": "The egress program alone",
         "routed": "A routed packet's whole path"}
PATHS = {"transit": "Transit", "to-neighbour": "Link to neighbour",
         "from-neighbour": "Neighbour to link", "several": "Link to 4 outputs",
         "local-sender": "Sender's router", "encapsulate": "Sender's router",
         "decapsulate": "Sender's tunnel to link"}
WRAPPINGS = {"native": "native", "ipip": "IP-in-IP", "cbt": "CBT header"}
OURS = ("cbtd-xdp", "cbtd-tc")
SMALL = 64
# The counts of a cbtd that has native IPv4 and IP-in-IP alone.
BASELINE = pathlib.Path(__file__).with_name("baseline.json")


def markdown(rows):
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [map(str.ljust, row, widths) for row in rows]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def of_family(results, family):
    return {part: found[family] for part, found in results.items() if family in found}


def measured(results, part, section):
    """Yields (family, row)."""
    for family in FAMILIES:
        for row in results.get(part, {}).get(family, {}).get(section, ()):
            yield family, row


def find(results, part, section, contender, **labels):
    """Looks in one family's results. Raises KeyError for what was not measured."""
    for row in results[part][section]:
        if row["contender"] == contender and labels.items() <= row.items():
            return row
    raise KeyError((part, section, contender, labels))


def cost(results, contender, outputs, part="instructions"):
    return find(results, part, "replication", contender, size=SMALL, outputs=outputs)["median"]


def cell(row):
    return f"{row['median']:,.0f} ±{(row['quartiles'][1] - row['quartiles'][0]) / 2:,.0f}"


def pivot(heading, cells):
    """A table from (the first cells of its line, its column's name, text) for each cell."""
    lines, columns = {}, {}
    for line, column, text in cells:
        lines.setdefault(tuple(line), {})[column] = text
        columns[column] = None
    return lines and markdown([[*heading, *columns], *(
        [*line, *(texts.get(column, "") for column in columns)] for line, texts in lines.items())])


def grid(results, parts, section, heading, label, show=cell):
    """A line for each label and part, and a column for each family's contenders."""
    return pivot([heading, *(["Unit"] if len(parts) > 1 else [])], (
        ([label(row), *([UNITS[part]] if len(parts) > 1 else [])],
         f"{FAMILIES[family]} {hook(row)}", show(row))
        for part in parts for family, row in measured(results, part, section)))


def replication(results, part):
    return pivot(["Family", "Bytes", "Outputs"], (
        ([FAMILIES[family], f"{row['size']:,}", str(row["outputs"])], NAMES[row["contender"]],
         cell(row)) for family, row in measured(results, part, "replication")))


def hook(row):
    return NAMES[row["contender"]].removeprefix("cbtd ")


def tunnels(results):
    def place(part, row):
        return [*UNITS].index(part), [*PATHS.values()].index(PATHS[row["case"]]), OURS.index(
            row["contender"])

    rows = [(part, family, row) for part in UNITS
            for family, row in measured(results, part, "tunnel")]
    rows.sort(key=lambda each: place(each[0], each[2]))
    return pivot(["Path", "Hook", "Unit"], (
        ([PATHS[row["case"]], hook(row), UNITS[part]],
         f"{FAMILIES[family]} {WRAPPINGS[row['wrapping']]}", cell(row))
        for part, family, row in rows))


def savings(results):
    """What a transit router saves by forwarding natively."""
    def saving(part, family, row):
        native = find(of_family(results, family), part, "tunnel", row["contender"], case="transit",
                      wrapping="native")
        drift = 1 if part == "instructions" else row["generator"] / native["generator"]
        return f"{1 - native['median'] * drift / row['median']:.0%}"

    return pivot(["Native saves, against", "Unit"], (
        ([WRAPPINGS[row["wrapping"]], UNITS[part]], f"{FAMILIES[family]} {hook(row)}",
         saving(part, family, row))
        for wrapping in ("cbt", "ipip") for part in UNITS
        for family, row in measured(results, part, "tunnel")
        if (row["case"], row["wrapping"]) == ("transit", wrapping)))


def overheads(results):
    """Each cost is set against the others' of the same run, as the slabs move them all alike."""
    def cells(found, count):
        def median(name, filtered):
            return find(found, "instructions", "egress", name, outputs=count,
                        filtered=filtered)["median"]

        whole, ingress = (median("cbtd-tc", each) - median("bare-tc", each)
                          for each in (True, False))
        xdp = cost(found, "cbtd-xdp", count) - cost(found, "bare-xdp", count)
        return {
            "XDP over bare": f"{xdp:,.0f}",
            "TC over bare": f"{whole:,.0f}",
            "Of which the egress filter": f"{whole - ingress:,.0f}",
            "TC: fewer than ipmr": f"{median('ipmr', True) / median('cbtd-tc', True):.2f}×",
            "Without the filter": f"{median('ipmr', False) / median('cbtd-tc', False):.2f}×"}

    lines = dict.fromkeys((family, row["outputs"])
                          for family, row in measured(results, "instructions", "egress"))
    try:
        return pivot(["Family", "Outputs"], (
            ([FAMILIES[family], str(count)], column, text) for family, count in lines
            for column, text in cells(of_family(results, family), count).items()))
    except KeyError:
        return None


def machines(results):
    rows = []
    for part, unit in UNITS.items():
        for family, found in results.get(part, {}).items():
            machine = found["machine"]
            rows.append([f"{FAMILIES[family]} {unit}", f"{machine['cpus']} × {machine['cpu']}",
                         machine["kernel"], f"{found['runs']} of {found['packets']:,} packets",
                         "" if part == "instructions" else str(machine["load"])])
    return rows and markdown([["Figures", "CPU", "Linux", "Runs", "Load average"], *rows])


def packet_targets(results, baseline):
    """Yields (what, measured, target, whether it is met) for what one family's results hold."""
    def fewer(contender, outputs, factor, rival="ipmr", part="instructions"):
        ratios = [cost(results, rival, count, part) / cost(results, contender, count, part)
                  for count in outputs]
        return (", ".join(f"{ratio:.2f}×" for ratio in ratios), f"{factor}×",
                min(ratios) >= factor)

    def within(percent, pairs):
        excesses = [100 * (ours / base - 1) for ours, base in pairs]
        return (", ".join(f"{excess:+.1f}%" for excess in excesses), f"{percent}%",
                max(excesses) <= percent)

    def medians(section, contender, label, values):
        return [find(results, "instructions", section, contender, **{label: value})["median"]
                for value in values]

    def unicast():
        added = [medians("unicast", name, "case", ["program"])[0] for name in OURS]
        added += medians("unicast", "cbtd-tc", "case", ["egress"])
        return ", ".join(f"{each:.0f}" for each in added), "50", max(added) <= 50

    def tunnel():
        rows = [find(results, "instructions", "tunnel", "cbtd-xdp", case=case, wrapping=wrapping)
                for case in PATHS.keys() - {"several", "local-sender"}
                for wrapping in ("ipip", "cbt")]
        share = min(1 - row["share_by_tc"] for row in rows)
        return f"{share:.1%}", "on XDP (95%)", share >= 0.95

    def senders():
        counts = (1, 100, 10000)
        states = {find(results, "instructions", "senders", name, senders=count)["bytes"]
                  for name in OURS for count in counts}
        costs = [medians("senders", name, "senders", counts) for name in OURS]
        text, _, met = within(1, [(max(each), min(each)) for each in costs])
        return (f"{text}; state {'differs' if len(states) > 1 else 'the same'}", "the same (1%)",
                met and len(states) == 1)

    def growth(name, bare):
        """Slabs differ from boot to boot, which moves the bare program's cost by as much."""
        return within(3, [
            (cost(results, name, n) - cost(results, bare, n) + cost(baseline, bare, n),
             cost(baseline, name, n)) for n in (1, *several)])

    def tunnel_growth():
        return within(3, [[find(each, "instructions", "tunnel", name, case=case,
                                wrapping="ipip")["median"] for each in (results, baseline)]
                          for name in OURS for case in ("encapsulate", "decapsulate")])

    several = (2, 4, 8, 16)
    targets = {
        "XDP, 1 output: fewer than ipmr": lambda: fewer("cbtd-xdp", [1], 7),
        "XDP, 2, 4, 8, 16 outputs: fewer than ipmr": lambda: fewer("cbtd-xdp", several, 3),
        "XDP, 2, 4, 8, 16 outputs: over bare XDP": lambda: within(15, [
            (cost(results, "cbtd-xdp", n), cost(results, "bare-xdp", n)) for n in several]),
        "XDP, 4 outputs: rate against the bridge, in host time":
            lambda: fewer("cbtd-xdp", [4], 1.8, "bridge", "host"),
        "TC, 1, 2, 4, 8 outputs: fewer than ipmr": lambda: fewer("cbtd-tc", (1, 2, 4, 8), 1.5),
        "Unicast: added by the XDP, TC and egress programs": unicast,
        "Tunnels with one output: least share that XDP handles": tunnel,
        "100,000 groups: over one group, XDP and TC": lambda: within(20, [
            medians("groups", name, "groups", (100000, 1)) for name in OURS]),
        "1 to 10,000 senders: change, XDP and TC": senders,
        "XDP, 1, 2, 4, 8, 16 outputs: over the baseline": lambda: growth("cbtd-xdp", "bare-xdp"),
        "TC, 1, 2, 4, 8, 16 outputs: over the baseline": lambda: growth("cbtd-tc", "bare-tc"),
        "Into and out of IP-in-IP, XDP and TC: over the baseline": tunnel_growth,
    }
    for what, judge in targets.items():
        try:
            yield what, *judge()
        except KeyError:
            continue


def verdicts(results, heading, judge):
    """`judge` gives a family's rows of (what, measured, target, whether it is met)."""
    return pivot([heading, "Target"], (
        ([what, target], title, text if met else f"**{text}: missed**")
        for family, title in FAMILIES.items()
        for what, text, target, met in judge(family, of_family(results, family))))


def targets(results):
    baseline = json.loads(BASELINE.read_text())
    return verdicts(results, f"{SMALL}-byte frames, in instructions unless marked",
                    lambda family, found: packet_targets(found, of_family(baseline, family)))


def control_plane(results):
    loads = [part["load_average"] for found in results.get("control", {}).values()
             for part in found.values()]
    table = verdicts(results, "Measure",
                     lambda _, found: control.verdicts(found.get("control", {})))
    return table and f"{table}\n\nThe machine's load average was at most {max(loads):.1f}."


def ratios(results):
    rows = [(family, row) for family, row in measured(results, "instructions", "replication")
            if row["size"] == SMALL]
    ipmr = {(family, row["outputs"]): row["median"] for family, row in rows
            if row["contender"] == "ipmr"}
    return ipmr and pivot(["Family", "Outputs"], (
        ([FAMILIES[family], str(row["outputs"])], NAMES[row["contender"]],
         f"{ipmr[family, row['outputs']] / row['median']:.2f}×")
        for family, row in rows if row["contender"] != "ipmr"))


def state(row):
    return f"{row['entries']:,} ({row['bytes']:,} B)"


def outages(found):
    def row(kind):
        gaps, copies = kind["milliseconds"], kind["duplicated"]
        return [kind["failure"], kind["timers"], f"{statistics.median(gaps):,.0f}",
                f"{max(gaps):,.0f}", f"{statistics.median(copies):.0f}", str(max(copies))]

    heading = ["Failure", "Timers", "Median ms", "Worst ms", "Median duplicates",
               "Worst duplicates"]
    loads = [[load["load"], str(load["false_failures"]), str(load["lease_drops"])]
             for load in found["loads"]]
    return "\n\n".join([
        markdown([heading, *map(row, found["failures"])]),
        markdown([["Load on the fast timers", "False failures", "Packets dropped by the lease"],
                  *loads]),
        f"The machine's load average was {found['load_average']:.1f}."])


def render(results):
    """{name: (title, table)} for all that was measured."""
    parts = list(UNITS)

    def case(row):
        return CASES[row["case"]]

    def senders(row):
        return f"{row['senders']:,}"

    outage = results.get("outage", {}).get("ipv4")
    tables = {
        "machines": ("Machines", machines(results)),
        **{part: (f"Replication, for each packet ({unit})", replication(results, part))
           for part, unit in UNITS.items()},
        "ratios": ("Times fewer instructions than ipmr", ratios(results)),
        "unicast": ("Unicast passing through", grid(results, parts, "unicast", "Cost", case)),
        "tunnel": ("Tunnels", tunnels(results)),
        "savings": ("Native transit against a tunnel's", savings(results)),
        "overheads": ("Instructions over the bare programs", overheads(results)),
        "groups": ("Many groups", grid(results, parts, "groups", "Groups",
                                       lambda row: f"{row['groups']:,}")),
        "senders": ("Many senders", grid(results, parts, "senders", "Senders", senders)),
        "state": ("Kernel entries for their group", grid(
            results, ["instructions"], "senders", "Senders", senders, state)),
        "control": ("Control plane", control_plane(results)),
        "outage": ("Outages", outage and outages(outage)),
        "targets": ("Targets", targets(results)),
    }
    return {name: entry for name, entry in tables.items() if entry[1]}
