"""Trigger when the summed rate of some units rises through a threshold."""

import argparse
from collections import deque

import rtsort

BIN_MS, WINDOW_BINS = 10, 10

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("units", nargs="+", help="ids or names")
parser.add_argument("--above-hz", type=float, required=True)
parser.add_argument("--connect", default="tcp://127.0.0.1:5570")
arguments = parser.parse_args()

window, is_armed = deque(maxlen=WINDOW_BINS), False
for counted in rtsort.count_spikes(arguments.units, BIN_MS, arguments.connect):
    if not (counted.complete and all(counted.valid)):  # A gap or a retired unit is not a low rate.
        window.clear()
        continue
    window.append(sum(counted.counts))
    if len(window) == WINDOW_BINS:
        rate_hz = 1000 * sum(window) / (BIN_MS * WINDOW_BINS)
        if is_armed and rate_hz > arguments.above_hz:
            print(f"trigger at {rate_hz:.0f} Hz", flush=True)  # Your stimulator goes here.
        is_armed = rate_hz <= arguments.above_hz
