"""Small networks of real cbtd routers in network namespaces, for tests, the demo and benchmarks.

    with Network(datapath="xdp") as net:
        r1, r2 = net.routers("r1", "r2")
        net.link(r1, r2)
        source, member = net.host("source", r1), net.host("member", r2)
        net.core(r1)
        net.start()
        group = net.family.group(1)
        check_delivery([source.sender(group)], [member.join(group)])

Network(family=IPV6) has IPv6 alone. With `dual_stack=True` a network has both: `address` and its
like are then those of `family`, `address_in(IPV6)` gives the others, and a socket takes the family
of its group.

It needs root. CBTD_BUILD names the build folder, CBTD_ASAN=1 runs the sanitized daemon from it,
and CBTD_TIME_SCALE stretches every timer and deadline.
"""
from .clock import TIMERS, hold, scaled, wait_equal, wait_until
from .family import IPV4, IPV6
from .network import Network
from .traffic import Stream, check_delivery, converge, measure

__all__ = [
    "IPV4", "IPV6", "Network", "Stream", "TIMERS", "check_delivery", "converge", "hold", "measure",
    "scaled", "wait_equal", "wait_until",
]
