"""Print every speed and memory figure beside its baseline. All sections take about 25 minutes."""

import argparse
import os
import platform

import jax

from . import long_runs, models, speed

SECTIONS = {
    "paper": speed.against_scipy,
    "sizes": speed.across_sizes,
    "pycaputo": speed.against_pycaputo,
    "column": speed.column,
    "compile": speed.first_calls,
    "history": long_runs.histories,
    "gradient": long_runs.gradients,
    "rough": models.rough_media,
    "cube": models.cube,
    "fit": models.tritium,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=f"any of {', '.join(SECTIONS)}")
    sections = parser.parse_args().sections
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, {platform.machine()}")
    for name in sections:
        print(f"\n## {name}")
        SECTIONS[name]()
