"""How each reader's time and memory grow with its file, and how it bears damaged files.

usage: python -m benchmarks.readers [--nodes 1000] [--fuzz CASES] [--only FORMAT]...
"""

import argparse
import gc
import logging
import tempfile
import time
import tracemalloc
from pathlib import Path

from tests.support.mutations import fuzz, reader_of
from tests.support.topology_files import FORMS

REPEATS = 5


def seconds(read, path, times):
    """Ten small readings take as long as one large, so the machine's swings hit both alike."""
    gc.collect()
    start = time.process_time()
    for _ in range(times):
        read(path)
    return (time.process_time() - start) / times


def peak_bytes(read, path):
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth(folder, nodes, forms):
    print("| Format | Larger file | Time to read it | Time ratio | Memory ratio |")
    print("|---|---|---|---|---|")
    small, large = folder / "small", folder / "large"
    for form in forms:
        write = FORMS[form]
        small.write_text(write(nodes))
        large.write_text(write(10 * nodes))
        read_small, read_large = reader_of(form, nodes), reader_of(form, 10 * nodes)
        turns = (read_small, small, 10), (read_large, large, 1)
        runs = [[seconds(*turn) for turn in turns] for _ in range(REPEATS)]
        short, long = map(sum, zip(*runs, strict=True))
        memory = peak_bytes(read_large, large) / peak_bytes(read_small, small)
        size, each = large.stat().st_size / 1e6, long / REPEATS
        print(f"| {form} | {size:.1f} MB | {each:.2f} s | {long / short:.1f} | {memory:.1f} |")


def damage(folder, cases, forms):
    for form in forms:
        refused, slowest = fuzz(form, cases, folder / "damaged", seed=1)
        print(f"{form}: {refused} of {cases} refused; the slowest took {slowest:.3f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=1000, help="in the smaller file")
    parser.add_argument("--fuzz", type=int, metavar="CASES", help="read damaged files instead")
    parser.add_argument("--only", action="append", choices=FORMS, metavar="FORMAT")
    arguments = parser.parse_args()
    forms = arguments.only or FORMS
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        if arguments.fuzz:
            damage(Path(folder), arguments.fuzz, forms)
        else:
            growth(Path(folder), arguments.nodes, forms)


if __name__ == "__main__":
    main()
