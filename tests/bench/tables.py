"""The benchmark's results as Markdown tables, for the terminal and for the manual alike."""
import statistics

import control

NAMES = {"cbtd-xdp": "cbtd XDP", "cbtd-tc": "cbtd TC", "ipmr": "ipmr", "bridge": "Bridge",
         "bare-xdp": "Bare XDP", "bare-tc": "Bare TC", "plain": "No program"}
UNITS = {"instructions": "guest instructions", "kvm": "ns in the guest", "host": "ns on the host"}
CASES = {"local-sender": "Sender on the link, no tunnel", "encapsulate": "Encapsulation",
         "decapsulate": "Decapsulation", "program": "Added by the program alone",
         "egress": "Added by the egress program alone", "routed": "A routed packet's whole path"}
OURS = ("cbtd-xdp", "cbtd-tc")
SMALL = 64


def markdown(rows):
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [map(str.ljust, row, widths) for row in rows]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def find(results, part, section, contender, **labels):
    """Raises KeyError for what was not measured."""
    for row in results[part][section]:
        if row["contender"] == contender and labels.items() <= row.items():
            return row
    raise KeyError((part, section, contender, labels))


def cost(results, contender, outputs, part="instructions"):
    return find(results, part, "replication", contender, size=SMALL, outputs=outputs)["median"]


def cell(row):
    return f"{row['median']:,.0f} ±{(row['quartiles'][1] - row['quartiles'][0]) / 2:,.0f}"


def grid(results, parts, section, heading, label, show=cell):
    """A line for each label and part, and a column for each contender."""
    lines = {}
    for part in parts:
        for row in results.get(part, {}).get(section, ()):
            key = (*label(row), *([UNITS[part]] if len(parts) > 1 else []))
            lines.setdefault(key, {})[row["contender"]] = show(row)
    columns = [name for name in NAMES if any(name in line for line in lines.values())]
    return lines and markdown(
        [[*heading, *(["Unit"] if len(parts) > 1 else []), *(NAMES[name] for name in columns)],
         *([*key, *(line.get(name, "") for name in columns)] for key, line in lines.items())])


def replication(results, part):
    return grid(results, [part], "replication", ["Bytes", "Outputs"],
                lambda row: (f"{row['size']:,}", str(row["outputs"])))


def machines(results):
    rows = []
    for part, unit in UNITS.items():
        if part in results:
            found, machine = results[part], results[part]["machine"]
            rows.append([unit, f"{machine['cpus']} × {machine['cpu']}", machine["kernel"],
                         f"{found['runs']} of {found['packets']:,} packets",
                         "" if part == "instructions" else str(machine["load"])])
    return rows and markdown([["Figures in", "CPU", "Linux", "Runs", "Load average"], *rows])


def packet_targets(results):
    """Yields (what, measured, target, whether it is met) for each target that was measured."""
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
        rows = [find(results, "instructions", "tunnel", "cbtd-xdp", case=case, size=SMALL)
                for case in ("encapsulate", "decapsulate")]
        shares = [1 - row["share_by_tc"] for row in rows]
        return ", ".join(f"{share:.1%}" for share in shares), "on XDP (95%)", min(shares) >= 0.95

    def senders():
        counts = (1, 100, 10000)
        states = {find(results, "instructions", "senders", name, senders=count)["bytes"]
                  for name in OURS for count in counts}
        costs = [medians("senders", name, "senders", counts) for name in OURS]
        text, _, met = within(1, [(max(each), min(each)) for each in costs])
        return (f"{text}; state {'differs' if len(states) > 1 else 'the same'}", "the same (1%)",
                met and len(states) == 1)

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
        "Encapsulation, decapsulation: packets that XDP handles": tunnel,
        "100,000 groups: over one group, XDP and TC": lambda: within(20, [
            medians("groups", name, "groups", (100000, 1)) for name in OURS]),
        "1 to 10,000 senders: change, XDP and TC": senders,
    }
    for what, judge in targets.items():
        try:
            yield what, *judge()
        except KeyError:
            continue


def verdicts(heading, rows):
    rows = [[*row, "met" if met else "**missed**"] for *row, met in rows]
    return rows and markdown([[heading, "Measured", "Target", ""], *rows])


def ratios(results):
    rows = results.get("instructions", {}).get("replication", ())
    ipmr = {row["outputs"]: row["median"] for row in rows
            if (row["contender"], row["size"]) == ("ipmr", SMALL)}
    rivals = [row for row in rows if ipmr and row["size"] == SMALL and row["contender"] != "ipmr"]
    return grid({"instructions": {"ratios": rivals}}, ["instructions"], "ratios", ["Outputs"],
                lambda row: [str(row["outputs"])],
                lambda row: f"{ipmr[row['outputs']] / row['median']:.2f}×")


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

    def senders(row):
        return [f"{row['senders']:,}"]

    tables = {
        "machines": ("Machines", machines(results)),
        **{part: (f"Replication, {unit} for each packet", replication(results, part))
           for part, unit in UNITS.items()},
        "ratios": ("Times fewer instructions than ipmr", ratios(results)),
        "unicast": ("Unicast passing through", grid(
            results, parts, "unicast", ["Cost"], lambda row: [CASES[row["case"]]])),
        "tunnel": ("Tunnels", grid(results, parts, "tunnel", ["Path", "Bytes"],
                                   lambda row: [CASES[row["case"]], f"{row['size']:,}"])),
        "groups": ("Many groups", grid(results, parts, "groups", ["Groups"],
                                       lambda row: [f"{row['groups']:,}"])),
        "senders": ("Many senders", grid(results, parts, "senders", ["Senders"], senders)),
        "state": ("Kernel entries for their group", grid(
            results, ["instructions"], "senders", ["Senders"], senders, state)),
        "control": ("Control plane", "control" in results and
                    f"```\n{control.table(results['control'])}\n```"),
        "outage": ("Outages", "outage" in results and outages(results["outage"])),
        "targets": ("Targets", verdicts("64-byte frames, in instructions unless marked",
                                        packet_targets(results))),
    }
    return {name: entry for name, entry in tables.items() if entry[1]}
