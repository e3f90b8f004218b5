#!/usr/bin/python3
"""Builds a small network in namespaces, routes multicast across it with cbtd on native XDP, and
cuts a link. Fails unless every member gets every packet exactly once, bar a gap below the cut."""
import argparse
import json
import shlex
import signal
import sys
import textwrap
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "net"))

from cbtnet import Network, converge, measure  # noqa: E402
from cbtnet.daemon import CBTCTL  # noqa: E402
from cbtnet.outage import measure_outage  # noqa: E402
from cbtnet.system import run  # noqa: E402
from picture import BOLD, GREEN, RED, Picture, paint  # noqa: E402

GROUP = "239.1.1.1"
PACKETS = 1000
CACHE_MAP = "groups_ipv4"
NAMESPACE_PREFIX = "cbtd-"
XDP_NATIVE = 1

LAYOUT = """\
h0 ── r0 ── ip ── r1 ── r5 ── h5      r0 to r5   run cbtd; r1 is the core
                 ╱  ╲  ╱              ip         routes unicast only
               h1    r2               h1 to h4   join the group
                     │                h0         sends without joining
          lan ═╤═════╪═════╤═         h5         does neither
               r3    h2    r4
               │           │
               h3          h4"""


def section(title, body):
    print(f"\n{paint(title, BOLD)}\n{textwrap.indent(body.rstrip(), '  ')}")


class Demo:
    def __init__(self, net):
        self.net = net
        r0, r1, r2, r3, r4, r5 = net.routers(*(f"r{number}" for number in range(6)))
        unicast = net.router("ip", cbt=False)
        for ends in (r0, unicast), (unicast, r1), (r1, r2), (r1, r5):
            net.link(*ends)
        net.link(r5, r2)
        lan = net.lan("lan", r2, r3, r4)
        lan.prefer(r2)
        self.hosts = [net.host(f"h{number}", at)
                      for number, at in enumerate([r0, r1, lan, r3, r4, r5])]
        net.core(r1)
        self.core = r1

    def start(self):
        section("The network, each node in a namespace of its own", LAYOUT)
        self.net.start()
        section("The routers are up", self.check_native_xdp())
        self.members = [host.join(GROUP) for host in self.hosts[1:5]]
        self.senders = [host.sender(GROUP) for host in (self.hosts[0], self.hosts[3])]
        converge(self.senders, self.members)

    def check_native_xdp(self):
        count = 0
        for router in self.net.cbt_routers:
            modes = {device["ifname"]: device.get("xdp", {}).get("mode")
                     for device in json.loads(router.run("ip", "-json", "link"))}
            for row in router.show("interfaces"):
                assert row["datapath"] == "xdp" and modes[row["name"]] == XDP_NATIVE, \
                    f"{router} does not run native XDP on {row['name']}"
                count += 1
        return f"All {count} interfaces of the {len(self.net.cbt_routers)} daemons run native XDP."

    def show_tree(self):
        picture = Picture(self.net, GROUP)
        section(f"The tree of {GROUP}, from each router's `cbtctl --json show groups`", "\n".join([
            *picture.lines(), "",
            f"No state for the group on: {', '.join(map(str, picture.stateless))}.",
            "h0's packets reach the core in IP-in-IP, from r0."]))

    def exchange_packets(self):
        """Returns whether each arrived exactly once."""
        tallies = measure(self.senders, self.members, PACKETS)
        row = "{:<17} {:<4} {:>6} {:>9} {:>5} {:>11}".format
        lines = [row("FROM", "TO", "SENT", "RECEIVED", "LOST", "DUPLICATED")]
        for tally in tallies:
            # A sender's own kernel hands it a copy, which proves nothing about the routers.
            if tally.sender.node is not tally.receiver.node or not tally.exact:
                member = any(tally.sender.node is each.node for each in self.members)
                line = row(f"{tally.sender} ({'member' if member else 'non-member'})",
                           str(tally.receiver), *tally[2:])
                lines.append(line if tally.exact else paint(line, RED))
        section("Numbered UDP packets, between ordinary sockets", "\n".join(lines))
        return all(tally.exact for tally in tallies)

    def cut_link(self):
        """Only members below the cut may miss packets, in one gap. None may get one twice."""
        link = self.net.links["r1-r2"]

        def cut():
            link.cut()
            self.net.reroute()

        gaps = measure_outage(self.senders[0], self.members, cut)
        section(f"The link {link} is cut while h0 sends, and unicast routes move to r5", "\n".join(
            f"{gap.receiver}: {gap.lost} lost in {gap.seconds * 1000:.0f} ms, "
            f"{gap.duplicated} duplicated" for gap in gaps))
        above, *below = gaps
        assert not above.lost, f"{above.receiver} lost packets, though it is above the cut"
        assert all(gap.stretches <= 1 for gap in below), "packets were lost outside the cut"
        assert not any(gap.duplicated for gap in gaps), "packets were duplicated"

    def dump_command(self):
        return ["bpftool", "map", "dump", "pinned", self.core.daemon.pin_dir / CACHE_MAP]

    def show_cache(self):
        section("The core's forwarding cache, from `bpftool map dump`", run(*self.dump_command()))

    def show_commands(self):
        ctl = [CBTCTL, "-s", self.core.daemon.socket, "show"]
        commands = {
            "Ask the core, or name another router's socket": [
                [*ctl, what] for what in ("groups", "interfaces", "counters")],
            "Read its cache, its configuration and its log": [
                self.dump_command(),
                ["cat", self.core.daemon.config_file, self.core.daemon.log_file]],
            "Make h5 join, and the tree grows a branch": [
                ["ip", "-n", f"{NAMESPACE_PREFIX}h5", "address", "add", f"{GROUP}/32", "dev", "h5",
                 "autojoin"]],
            "List the nodes, for `ip netns exec`": [["ip", "netns", "list"]],
        }
        section("The network stays up. In another terminal:", "\n".join(
            f"# {purpose}\n" + "".join(f"sudo {shlex.join(map(str, line))}\n" for line in lines)
            for purpose, lines in commands.items()))

    def explore(self):
        """Returns whether every further exchange was exact."""
        self.net.publish(NAMESPACE_PREFIX)
        self.show_commands()
        exact = True
        try:
            while True:
                print("\nPress Enter to draw the tree and send again, or Ctrl-C to end the demo.")
                if not sys.stdin.readline():
                    signal.pause()
                self.show_tree()
                exact &= self.exchange_packets()
        except KeyboardInterrupt:
            print("\nRemoving the network.")
            return exact


def perform(net, keep):
    demo = Demo(net)
    demo.start()
    demo.show_tree()
    demo.show_cache()
    if not demo.exchange_packets():
        raise AssertionError("packets were lost or duplicated")
    demo.cut_link()
    demo.show_tree()
    if not demo.exchange_packets():
        raise AssertionError("packets were lost or duplicated after the repair")
    print(paint("\nThe tree healed. Outside the cut, every member got every packet exactly once.",
                GREEN))
    if not keep:
        print("To leave the network running and explore it: sudo make demo KEEP=1")
    return not keep or demo.explore()


def on_stop_signals(handler):
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, handler)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", action="store_true", help="stay up until interrupted")
    keep = parser.parse_args().keep
    sys.stdout.reconfigure(encoding="utf-8", line_buffering=True)
    on_stop_signals(signal.default_int_handler)

    try:
        with Network(datapath="xdp") as net:
            try:
                return 0 if perform(net, keep) else "Packets were lost or duplicated."
            except AssertionError:
                print(net.describe(), file=sys.stderr)
                raise
            finally:
                on_stop_signals(signal.SIG_IGN)  # Ctrl-C must not cut the clean-up short
    except KeyboardInterrupt:
        return "\nInterrupted. The network is removed."
    except FileExistsError as error:
        return f"{error.filename} exists: end the demo that is already running."
    except (AssertionError, OSError, RuntimeError) as error:
        return f"The demo failed: {error}"


if __name__ == "__main__":
    sys.exit(main())
