"""The least latency that any sorter could have here: relays each true spike once 0.7 ms of signal has followed it.

python -m benchmarks.floor STREAM ENDPOINT RECORDING_FOLDER
"""

import sys

import msgpack
import numpy as np
import pylsl
import zmq

if __name__ == "__main__":
    name, endpoint, folder = sys.argv[1:]
    truth = np.load(f"{folder}/truth.npz")
    spikes = list(zip(truth["samples"].tolist(), truth["units"].tolist(), strict=True))[::-1]
    publisher = zmq.Context().socket(zmq.PUB)
    publisher.bind(endpoint)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=20)[0], max_buflen=2, recover=False)
    description = inlet.info(5)
    rate_hz, buffer = description.nominal_srate(), np.empty((1024, description.channel_count()), "i2")
    newest, seq = -1, 0
    while True:
        stamps = inlet.pull_chunk(0.1, len(buffer), buffer, min_samples=1, as_numpy=True)[1]
        newest, due = newest + len(stamps), []
        while spikes and newest - spikes[-1][0] >= 0.7e-3 * rate_hz:
            due.append(spikes.pop())
        if due:
            samples, units = zip(*due, strict=True)
            times = [float(stamps[-1]) - (newest - sample) / rate_hz for sample in samples]
            publisher.send_multipart([b"spikes", msgpack.packb({"seq": seq, "time": times, "unit": units})])
            seq += 1
