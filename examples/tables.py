"""Regenerate the nine tables of Lyu and Vong's paper at its own sizes. All nine take some minutes.

tables.csv holds each error as `published`, and as `recomputed` by an independent SciPy implementation.
"""

import argparse
import csv
import itertools
import math
import pathlib
import sys

import jax.numpy as jnp
import paper

import jaxfrac as jf

with pathlib.Path(__file__).with_name("tables.csv").open(encoding="utf-8") as file:
    ENTRIES = [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


def error(entry, **options):
    ts = jf.graded_mesh(1.0, int(entry["steps"]), entry["grading"])
    alpha = jnp.asarray(entry["alpha"])  # as an array, so that one compiled solver serves every order
    return float(paper.error(alpha, ts, int(entry["cells"]), wave=entry["alpha"] > 1, **options))


def main(tables=range(1, 10), **options):
    entries, lines, worst = [entry for entry in ENTRIES if entry["table"] in tables], [], 0.0
    errors = []
    for done, entry in enumerate(entries, 1):
        errors.append(error(entry, **options))
        print(f"\r[{'#' * (40 * done // len(entries)):<40}] {done}/{len(entries)}", end="", file=sys.stderr)
    print(file=sys.stderr)

    series = lambda pair: (pair[0]["table"], pair[0]["alpha"], pair[0]["grading"])
    pairs = sorted(zip(entries, errors, strict=True), key=series)
    for (table, alpha, grading), group in itertools.groupby(pairs, series):
        lines += [f"\nTable {table:.0f}: α = {alpha:g}, grading {grading:.4g}"]
        lines += ["cells  steps       error  order   published  recomputed"]
        before = None
        for entry, value in group:
            order = f"{math.log2(before / value):5.2f}" if before else " " * 5
            sizes = f"{entry['cells']:5.0f}  {entry['steps']:5.0f}"
            lines += [f"{sizes}  {value:.4e}  {order}  {entry['published']:.4e}  {entry['recomputed']:.4e}"]
            before, worst = value, max(worst, abs(value / entry["recomputed"] - 1))
    print(
        *lines, f"\nAll {len(entries)} errors are within {worst:.1e} of `recomputed`, relatively.", sep="\n"
    )
    return worst


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tables", nargs="*", type=int, default=range(1, 10), help="which tables; all by default"
    )
    main(parser.parse_args().tables)
