"""One load of rig.bpf.c: its programs, maps and sink counters. Calls act on the current netns."""
import contextlib
import ctypes
import mmap
import os
import pathlib
import struct

from cbtnet.daemon import BUILD

# As in rig.h.
BURST, MAX_OUTPUTS, DEVICES, FAR_ENDS = 32, 16, 64, 16
WRAPPINGS = ("ipip", "cbt")
XDP_FLAGS_DRV_MODE = 4
FOLDER = BUILD / "tests/bench"

library = ctypes.CDLL(str(FOLDER / "rig.so"))
library.bpf_object__open_file.restype = ctypes.c_void_p
library.bpf_object__find_program_by_name.restype = ctypes.c_void_p


class Shared(ctypes.Structure):
    _fields_ = [("arrived", ctypes.c_uint64 * DEVICES),
                ("wrapped", ctypes.c_uint64 * FAR_ENDS * len(WRAPPINGS)),
                ("addresses", ctypes.c_uint32), ("position", ctypes.c_uint32),
                ("vary_source", ctypes.c_uint32)]


def call(name, *arguments):
    result = getattr(library, name)(*arguments)
    if result is None or result < 0:
        raise OSError(f"{name}: {os.strerror(-result) if result else 'failed'}")
    return result


def repeat(program, frame, times):
    """(verdict, mean nanoseconds) of a program run on its own."""
    verdict, nanoseconds = ctypes.c_int(), ctypes.c_uint64()
    call("rig_repeat", program, frame, len(frame), times, ctypes.byref(verdict),
         ctypes.byref(nanoseconds))
    return verdict.value, nanoseconds.value


@contextlib.contextmanager
def pinned_map(path):
    descriptor = call("bpf_obj_get", bytes(path))
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def open_program(number):
    descriptor = call("bpf_prog_get_fd_by_id", number)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def has_key(path, key):
    with pinned_map(path) as descriptor:
        return library.bpf_map_lookup_elem(descriptor, key, ctypes.create_string_buffer(4096)) == 0


def read_keys(path):
    """A pinned map's keys, and the bytes of one key with its value."""
    with pinned_map(path) as descriptor:
        lines = pathlib.Path(f"/proc/self/fdinfo/{descriptor}").read_text().splitlines()
        fields = dict(line.split(":", 1) for line in lines)
        keys, key = [], ctypes.create_string_buffer(int(fields["key_size"]))
        while library.bpf_map_get_next_key(descriptor, keys[-1] if keys else None, key) == 0:
            keys.append(key.raw)
        return keys, len(key) + int(fields["value_size"])


class Rig:
    def __init__(self, family):
        self._object = ctypes.c_void_p(
            call("bpf_object__open_file", bytes(FOLDER / f"rig-{family.name}.bpf.o"), None))
        call("bpf_object__load", self._object)
        self.shared = Shared.from_buffer(mmap.mmap(self._map(".bss"), mmap.PAGESIZE))

    def close(self):
        library.bpf_object__close(self._object)

    def _map(self, name):
        return call("bpf_object__find_map_fd_by_name", self._object, name.encode())

    def program(self, name):
        found = call("bpf_object__find_program_by_name", self._object, name.encode())
        return call("bpf_program__fd", ctypes.c_void_p(found))

    def update(self, name, key, value):
        key = struct.pack("I", key) if isinstance(key, int) else key
        call("bpf_map_update_elem", self._map(name), key, value, ctypes.c_uint64(0))

    def fill_devmap(self, name, interfaces, program=None):
        with interfaces[0].node.entered():
            for slot, interface in enumerate(interfaces):
                self.update(name, slot, struct.pack("Ii", interface.index,
                                                    self.program(program) if program else 0))

    def attach_xdp(self, interface, program):
        """None detaches."""
        with interface.node.entered():
            call("bpf_xdp_attach", interface.index, self.program(program) if program else -1,
                 XDP_FLAGS_DRV_MODE, None)

    def attach_tc(self, interface, program):
        with interface.node.entered():
            call("rig_attach_tc", interface.index, self.program(program))

    def send(self, sock, frame, bursts, outputs, paced):
        """Returns (each undisturbed burst's nanoseconds, the sinks' counts).

        Packets count under their ifindex modulo DEVICES, and tunnels also by (wrapping, far end).
        """
        nanoseconds = (ctypes.c_uint64 * bursts)()
        self.shared.arrived[:] = [0] * DEVICES
        ctypes.memset(self.shared.wrapped, 0, ctypes.sizeof(self.shared.wrapped))
        call("rig_send", sock.fileno(), frame, len(frame), bursts, outputs, paced,
             ctypes.byref(self.shared), nanoseconds)
        counts = dict(enumerate(self.shared.arrived[:]))
        for wrapping, row in zip(WRAPPINGS, self.shared.wrapped):
            counts.update({(wrapping, end): count for end, count in enumerate(row[:])})
        return [each for each in nanoseconds if each], {
            key: count for key, count in counts.items() if count}
