"""Trigger on each spike of one unit.

python trigger_on_unit.py ID_OR_NAME [ENDPOINT]
"""

import sys

import rtsort

unit, endpoint = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "tcp://127.0.0.1:5570"
for spike in rtsort.subscribe(endpoint, units=[unit]):
    print("trigger at sample", spike.sample, flush=True)  # Your stimulator goes here.
