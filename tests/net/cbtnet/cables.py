"""Links on a real driver: the pairs of virtio NICs that vmtest/run wires together inside QEMU."""
import contextlib
import pathlib
import socket

from .clock import wait_until
from .links import Link
from .system import run

GUEST_NAMESPACE = "/run/guest-netns"
# The guest mounted sysfs, so this shows the guest's own namespace from any other.
GUEST_DEVICES = pathlib.Path("/sys/class/net")


def spare_nic(mac):
    """A NIC's name, or None while the namespace that last had it is still being destroyed."""
    for device in GUEST_DEVICES.iterdir():
        with contextlib.suppress(OSError):
            if (device / "address").read_text().strip() == mac.hex(":"):
                return device.name
    return None


class Cable(Link):
    def __init__(self, network, name, number, **options):
        super().__init__(network, name, number, **options)
        self.cable = sum(isinstance(link, Cable) for link in network.links.values())
        if self.cable == 0:
            run("modprobe", "virtio_net")

    def queue_devices(self, interface):
        interface.mac = bytes([2, 0xcb, 0, 0, self.cable, self.interfaces.index(interface)])
        nic = wait_until(lambda: spare_nic(interface.mac), f"the NIC {interface.mac.hex(':')}")
        run("nsenter", f"--net={GUEST_NAMESPACE}", "ip", "link", "set", "dev", nic,
            "netns", interface.node.path, "name", self.name, "mtu", self.mtu)
        with interface.node.entered():
            interface.index = socket.if_nametoindex(self.name)
