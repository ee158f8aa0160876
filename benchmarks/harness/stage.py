"""A daemon's real publisher, sending spikes that the test has made up."""

import contextlib
import dataclasses
import functools
import threading

import numpy as np

import rtsort
from benchmarks.harness.processes import free_endpoint
from rtsort.core.records import Event
from rtsort.daemon.messages import Renderer
from rtsort.daemon.reporter import Reporter
from rtsort.simulation.simulator import Scene, Simulator
from rtsort.sources.timing.sample_times import steady_times
from rtsort.sources.timing.timeline import timing_in_words
from rtsort.system import clock
from rtsort.wire.publisher import Publisher

RATE_HZ = 30000.0
N_CHANNELS = 32
TICK_S = 0.25
TIMING = {
    "times_from": "stamps",
    "gaps_from": "lateness",
    "smallest_gap_ms": 4.0,
    "rate_hz": 30000.4,
    "uncertainty_ms": 0.12,
    "delay_ms": 1.5,
}


@functools.cache
def _example_model():
    """What `sort` learns from one clear unit on a tetrode."""
    scene = Scene(n_units=1, sizes=(5.0, 5.0), rates_hz=(20.0, 20.0), multi_unit_hz=0.0)
    probe = rtsort.load_probe("tetrode")
    traces = np.concatenate([block for block, _, _ in Simulator(scene, probe).take(5)])
    return rtsort.sort(traces, RATE_HZ, probe=probe).model


def model_of(n_units, n_channels=N_CHANNELS):
    """Units spread along a probe. The last is a smaller copy of unit 0, as if one cell had been split."""
    small = _example_model()
    probe = rtsort.load_probe(f"linear:{n_channels}:25")
    noise = dataclasses.replace(small.noise, sigma=np.ones(n_channels), faults=("",) * n_channels)
    example = small.units[0]
    shape = example.template[0] / np.abs(example.template[0]).max()
    rng = np.random.default_rng(0)
    units = []
    for unit in range(n_units):
        sites = probe.reach[unit * n_channels // n_units][:4]
        peaks = np.array([150, *rng.uniform(10, 110, len(sites) - 1)])
        units.append(dataclasses.replace(example, id=unit, sites=sites, template=np.outer(peaks, shape)))
    if units:
        units[-1] = dataclasses.replace(units[0], id=n_units - 1, template=0.8 * units[0].template)
    return dataclasses.replace(small, probe=probe, noise=noise, templates=tuple(units))


class Stage:
    """It says by itself that it is sorting. The stream's time only moves with `play`."""

    def __init__(self):
        self.endpoint = free_endpoint()
        self.publisher = Publisher(self.endpoint, "stage")
        self.reporter = Reporter(self.publisher, "stage")
        self.reporter.stream_fields["rate_hz"] = RATE_HZ
        self.timing = dict(TIMING)
        self.lock = threading.Lock()
        self.show(model_of(0))

    def show(self, model):
        with self.lock:
            self.reporter.rendered = Renderer(1.0)(model)
            self.reporter.summaries = self.reporter.rendered.summaries

    def tick(self):
        with self.lock:
            self.publisher.newly_wanted()
            self.reporter.send_units()
            timing = self.timing and self.timing | {"message": timing_in_words(self.timing)}
            fields = {"state": "sorting", "frozen": False, "behind": False, "lag_ms": 0.0, "timing": timing}
            self.reporter.send_status(fields, {})

    def play(self, trains, markers, until_s):
        """`trains` has each unit's seconds, and `markers` pairs of seconds and a label. `until_s` becomes now."""
        samples = np.round(RATE_HZ * np.concatenate(list(trains.values()))).astype(np.int64)
        units = np.repeat(list(trains), [len(train) for train in trains.values()])
        amplitudes = np.random.default_rng(0).normal(-150 + units % 40, 8)
        spikes = rtsort.Spikes(samples, units, units % N_CHANNELS, amplitudes).in_time_order()
        with self.lock:
            self.reporter.times = steady_times(clock.now() - until_s, RATE_HZ)
            for time_s, label in markers:
                details = {"label": label, "origin": "control"}
                self.reporter.announce(Event("marker", round(RATE_HZ * time_s), "A marker.", details))
            self.reporter.send_spikes(spikes, clock.now())
            self.reporter.next_sample = round(RATE_HZ * until_s)

    def tell(self, kind, message, **details):
        with self.lock:
            self.reporter.tell(kind, message, **details)


@contextlib.contextmanager
def staged():
    stage = Stage()
    stop = threading.Event()

    def keep_ticking():
        while not stop.wait(TICK_S):
            stage.tick()

    thread = threading.Thread(target=keep_ticking)
    thread.start()
    try:
        yield stage
    finally:
        stop.set()
        thread.join()
        stage.publisher.close()
