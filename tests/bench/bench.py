#!/usr/bin/python3
"""Runs parts of the benchmark, merges their results into a JSON file, and prints its tables.

  instructions  guest instructions for each packet, on Linux 6.1 under QEMU
  kvm           time for each packet in the same guest; left out where there is no KVM
  host          time for each packet on this machine
  control       joins, memory, steady state and interfaces
"""
import argparse
import json
import os
import pathlib
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "tests/net"))

import measure  # noqa: E402
from cbtnet.daemon import BUILD  # noqa: E402
from frames import FAMILY  # noqa: E402

# (runs, bursts in each). Instruction counts repeat, so they need few.
EFFORT = {"instructions": (3, 8), "kvm": (15, 100), "host": (15, 100)}


def measure_here(part, options):
    return measure.run(FAMILY, options.sections, options.only, *EFFORT[part])


def measure_in_vm(part, options):
    with tempfile.TemporaryDirectory() as folder:
        results = pathlib.Path(folder, "results.json")
        subprocess.run(
            [ROOT / "vmtest/run", "6.1", *(["--icount"] if part == "instructions" else []),
             "--share", folder, "--", ROOT / "tests/bench/bench.py", part, "--guest", "--json",
             results, "--only", ",".join(options.only), "--sections", ",".join(options.sections)],
            env={**os.environ, "CBTD_BUILD": str(BUILD)}, check=True)
        return json.loads(results.read_text())


PARTS = {"instructions": measure_in_vm, "kvm": measure_in_vm, "host": measure_here}


def parse_arguments():
    def words(known):
        def split(text):
            chosen = [word for word in text.split(",") if word]
            if set(chosen) - set(known):
                raise argparse.ArgumentTypeError(f"expected some of {','.join(known)}")
            return chosen
        return {"type": split, "metavar": ",".join(known)}

    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    parser.add_argument("--only", default=[], **words(measure.CONTENDERS))
    parser.add_argument("--sections", default=measure.SECTIONS, **words(measure.SECTIONS))
    parser.add_argument("--json", type=pathlib.Path, default=BUILD / "bench.json")
    parser.add_argument("--guest", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if set(options.parts) - set(PARTS):
        parser.error(f"expected parts among {', '.join(PARTS)}")
    return options


def main():
    options = parse_arguments()
    if options.guest:
        options.json.write_text(json.dumps(measure_here(options.parts[0], options)))
        return
    results = json.loads(options.json.read_text()) if options.json.exists() else {}
    for part in options.parts or PARTS:
        if part == "kvm" and not os.access("/dev/kvm", os.W_OK):
            print("kvm: left out, as this machine has no /dev/kvm", flush=True)
            continue
        print(f"{part}: measuring", flush=True)
        found = PARTS[part](part, options)
        results[part] = {**results.get(part, {}), **found}
        options.json.write_text(json.dumps(results, indent=1) + "\n")
        for section in options.sections:
            for row in found[section]:
                print(section, *row.values())


if __name__ == "__main__":
    main()
