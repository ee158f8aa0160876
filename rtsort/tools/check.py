"""`rtsort check`: whether this computer, a config and a source are fit to run."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from rtsort.core import carry_over_words
from rtsort.core.arrays import Float32Array, Float64Array, RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.model import Noise
from rtsort.core.probe import CORE_UM, MAX_BUNDLE, Probe
from rtsort.engine.conditioning.band import pass_band_hz
from rtsort.engine.engine import LONGEST_BLOCK, Engine
from rtsort.learning.noise import interference
from rtsort.learning.noise.levels import calibrate
from rtsort.learning.noise.neighbours import LayoutEstimator
from rtsort.learning.spikes.space import Space
from rtsort.sorting.kernels import load_kernels
from rtsort.sorting.setup import Setup
from rtsort.sources.base import EndOfStream, Source, SourceLost, StreamInfo
from rtsort.sources.files.plausibility import implausibility
from rtsort.sources.live.lsl_inlet import import_pylsl
from rtsort.sources.opening import check_agrees, is_live, open_recording, open_source
from rtsort.sources.recording import Recording
from rtsort.sources.timing.timeline import Timeline, timing_in_words
from rtsort.sources.trials.collector import TrialCollector
from rtsort.sources.trials.plan import TrialPlan
from rtsort.system import clock
from rtsort.system.cores import usable_cores
from rtsort.tools.model_trial import STEP_S, Trial, try_model
from rtsort.wire.publisher import Publisher

LISTEN_S = 3.0
FEWEST_AGREEING = 0.6
"""On a rightly mapped probe nearly every channel is most like one of its neighbours."""
NEAR_FACTOR = 1.5
"""On a sparse probe, sites count as neighbours up to this many times the distance to the nearest."""
LEAST_NOISE_COUNTS = 0.7
"""With a smaller deviation, the converter's steps are too coarse for the noise."""
LEAST_SPEED = 2.0
"""Times real time."""


class Finding(NamedTuple):
    level: Literal["ok", "warning", "failed"]
    topic: str
    text: str


def _finding(topic: str, text: str, advice: str) -> Finding:
    """A warning if there is any `advice`."""
    if advice:
        return Finding("warning", topic, f"{text} {advice}")
    return Finding("ok", topic, text)


def inspect(setup: Setup) -> Iterator[Finding]:
    config = setup.config
    load_kernels(config.sorting)  # Before anything is timed.
    n_cores = usable_cores()
    yield Finding(
        "ok" if n_cores > 1 else "warning", "computer", f"{n_cores} cores; two are needed to learn beside sorting."
    )
    try:
        yield Finding("ok", "LSL", f"liblsl {import_pylsl().library_version() / 100:.2f} loads.")
    except RtsortError as error:
        yield Finding("warning", "LSL", str(error))
    try:
        Publisher(config.daemon.bind, setup.run_id).close()
        yield Finding("ok", "endpoint", f"{config.daemon.bind} is free.")
    except RtsortError as error:
        yield Finding("warning", "endpoint", str(error))
    if name := config.input.source:
        try:
            yield from _inspect_source(name, setup)
        except (RtsortError, SourceLost) as error:
            yield Finding("failed", "source", str(error))


def _listen(source: Source, info: StreamInfo) -> tuple[RawArray, list[Finding]]:
    """About LISTEN_S of a live source, as (n_samples, n_channels), and how it arrived."""
    source.start()
    timeline = Timeline(info.rate_hz, round(info.rate_hz), source.counter_channel)
    blocks = []
    chunk_sizes = []
    deadline = clock.now() + 2 * LISTEN_S
    with contextlib.suppress(EndOfStream):
        while clock.now() < deadline and timeline.next_sample < LISTEN_S * info.rate_hz:
            if chunk := source.read(0.1):
                chunk_sizes.append(len(chunk.samples))
                blocks += [piece.samples.copy() for piece in timeline.add(chunk)]
    blocks += [piece.samples for piece in timeline.release()]
    timing = timeline.describe()
    if timing is None:
        raise RtsortError(f"{info.name} is there, but sent next to nothing in {2 * LISTEN_S:g} s. Start acquisition.")

    raw = np.concatenate(blocks)
    n_missing = timeline.next_sample - len(raw)
    chunk_ms = 1000 * float(np.median(chunk_sizes)) / info.rate_hz
    shows_every_gap = timing["gaps_from"] not in ("lateness", "nothing")
    advice = "" if shows_every_gap else "A channel that counts the samples, with --counter-channel, would show all."
    findings = [
        Finding("ok", "arrival", f"Samples arrive at {timing['rate_hz']:.0f} Hz."),
        _finding("timing", timing_in_words(timing), advice),
        *(Finding("warning", "timing", event.message) for event in timeline.events),
        Finding("ok", "chunks", f"{chunk_ms:.2f} ms each, of which a spike waits half on average."),
        Finding("warning" if n_missing else "ok", "gaps", f"{n_missing} samples were lost."),
    ]
    return raw, findings


def _listen_on(source: Source, info: StreamInfo) -> Iterator[RawArray]:
    """What a flowing source sends, in blocks of about STEP_S, until it ends, is lost or falls silent.

    Gaps are not looked for, since the time that is spent on each block would pass for one.
    """
    chunks: list[RawArray] = []
    n_samples = 0
    last_heard = clock.now()
    with contextlib.suppress(EndOfStream, SourceLost):
        while clock.now() < last_heard + LISTEN_S:
            if chunk := source.read(0.1):
                chunks.append(chunk.samples.copy())
                n_samples += len(chunk.samples)
                if n_samples >= STEP_S * info.rate_hz:
                    yield np.concatenate(chunks)
                    chunks = []
                    n_samples = 0
                last_heard = clock.now()


def _read_opening(recording: Recording) -> RawArray:
    """About LISTEN_S from its start, as (n_samples, n_channels)."""
    blocks = []
    for _, block in recording.blocks():
        blocks.append(block)
        if sum(map(len, blocks)) >= LISTEN_S * recording.info.rate_hz:
            break
    return np.concatenate(blocks)


def _inspect_source(name: str | list[str], setup: Setup) -> Iterator[Finding]:
    options = setup.config.input
    if is_live(name):
        with contextlib.closing(open_source(name, options)) as source:
            info = source.connect()
            check_agrees(info, options)
            raw, findings = _listen(source, info)
            sorting_findings = _inspect_sorting(raw, itertools.chain([raw], _listen_on(source, info)), info, setup)
    else:
        recording = open_recording(name, options)
        info = recording.info
        findings = [Finding("warning", "file", doubt) for doubt in recording.doubts]
        raw = _read_opening(recording)
        sorting_findings = _inspect_sorting(raw, (block for _, block in recording.blocks()), info, setup)
    yield Finding("ok", "source", f"{info.name}: {info.n_channels} channels of {raw.dtype} at {info.rate_hz:.10g} Hz.")
    misreading = implausibility(np.ascontiguousarray(raw))
    yield from (finding for finding in findings if not (misreading and misreading in finding.text))
    if misreading:
        yield Finding("failed", "samples", f"This does not look like a recording: {misreading}")
    yield from _inspect_edges(raw, info, setup)
    probe = setup.probe(info)
    yield from _inspect_signal(raw[:, probe.channels], info, probe, setup)
    yield from sorting_findings


def _inspect_sorting(opening: RawArray, blocks: Iterable[RawArray], info: StreamInfo, setup: Setup) -> list[Finding]:
    """Sorts the `opening`. With a model it sorts `blocks`, which begin with that, for as long as the answer takes."""
    try:
        pipeline = setup.pipeline(info)
    except RtsortError as error:
        return [Finding("failed", "model" if setup.model else "source", str(error))]
    if setup.model and setup.model.units:
        trial = try_model(pipeline, blocks)
        return [_headroom(trial.signal_s, trial.cpu_s), *_model_findings(trial)]
    began = time.process_time()
    pipeline.process(opening)
    findings = [_headroom(len(opening) / info.rate_hz, time.process_time() - began)]
    if setup.model:
        findings.append(Finding("warning", "model", "It has no units to look for."))
    return findings


def _model_findings(trial: Trial) -> list[Finding]:
    account = trial.account
    fit = carry_over_words.fit_in_words(account)
    if account.is_trouble:
        return [Finding("failed", "model", fit)]
    if account.fit == "checking":
        return [Finding("warning", "model", f"{fit} {trial.signal_s:.0f} s of signal were too little to tell.")]
    counts = f"After {trial.signal_s:.0f} s: {carry_over_words.counts_in_words(account)}"
    if not account.found:
        doubt = "None of its units could be confirmed, so it is not known whether the model fits."
        return [Finding("warning", "model", f"{doubt} {counts}")]
    findings = [Finding("ok", "model", fit), Finding("ok", "units", counts)]
    for group in carry_over_words.groups(account):
        findings.append(Finding("ok", "units", f"{group.name.capitalize()}: {group.units}"))
    advice = " Those that fire less often take a longer run to be found."
    is_complete = len(account.found) == account.n_earlier
    return [*findings, Finding("ok", "units", carry_over_words.MEANING + ("" if is_complete else advice))]


def _headroom(signal_s: float, cpu_s: float) -> Finding:
    speed = signal_s / max(cpu_s, 1e-6)
    advice = "" if speed >= LEAST_SPEED else "Split the channels between daemons with --select."
    return _finding("CPU headroom", f"This stretch was sorted and learned from at {speed:.1f} times real time.", advice)


def _inspect_edges(raw: RawArray, info: StreamInfo, setup: Setup) -> Iterator[Finding]:
    collector = TrialCollector(TrialPlan(edges=setup.trials.edges), info, None, 0)
    collector.add_samples(0, raw)
    labels = [marker.label for marker in collector.take_markers(len(raw), is_last=True)]
    for edge in setup.trials.edges:
        found = f"{labels.count(edge.label)} edges for {edge.label!r} in {len(raw) / info.rate_hz:.0f} s."
        advice = "" if edge.label in labels else "If there were pulses, check the channel's number."
        yield _finding("trials", found, advice)


def _inspect_signal(raw: RawArray, info: StreamInfo, probe: Probe, setup: Setup) -> Iterator[Finding]:
    """`raw` is (n_samples, n_sites)."""
    settings = setup.config.sorting
    gain = setup.gain(info)
    engine = Engine(probe.n_channels, info.rate_hz, settings)
    signal = np.empty((probe.n_channels, len(raw)), np.float32)
    blank = np.empty(len(raw), np.uint8)
    for first in range(0, len(raw), LONGEST_BLOCK):
        block = np.array(raw[first : first + LONGEST_BLOCK], np.float32, order="C")
        engine.process(block, signal, blank, first)
    noise = calibrate(signal, blank, probe, info.rate_hz, settings.reference)
    if noise is None:
        yield Finding("failed", "noise", "Every channel is flat, or there is too little signal. Check the headstage.")
        return
    low, middle, high = np.percentile(noise.sigma[noise.good], [0, 50, 100]) * (gain or 1)
    scale = "µV" if gain else "input units"
    yield Finding("ok", "noise", f"{middle:.3g} {scale} in the spike band ({low:.3g} to {high:.3g}).")
    bad = [f"{channel} ({fault})" for channel, fault in zip(probe.channels, noise.faults, strict=True) if fault]
    if bad:
        yield Finding("warning", "bad channels", f"{', '.join(bad)}: left out.")
    else:
        yield Finding("ok", "bad channels", "None.")
    space = Space(probe, noise, info.rate_hz, pass_band_hz(settings, info.rate_hz))
    yield _inspect_interference(signal, space, gain)
    if raw.dtype.kind in "iu":
        yield _inspect_range(raw, noise)
    if probe.name != "unknown" and noise.good.sum() > MAX_BUNDLE:
        yield _inspect_map(signal[noise.good], probe.distances_um[np.ix_(noise.good, noise.good)], info.rate_hz)


def _inspect_range(raw: RawArray, noise: Noise) -> Finding:
    """`raw` is (n_samples, n_sites), of an integer type."""
    limits = np.iinfo(raw.dtype)
    used = raw[:, noise.good]
    headroom = min(limits.max - int(used.max()), int(used.min()) - limits.min)
    unused_share = 2 * headroom / (limits.max - limits.min)
    advice = ""
    if unused_share <= 0:
        advice = "It clips: lower the gain."
    elif np.median(noise.sigma) < LEAST_NOISE_COUNTS:
        advice = "The noise is under one count: raise the gain."
    return _finding("range headroom", f"{unused_share:.0%} of the {raw.dtype} range is unused.", advice)


def _inspect_interference(signal: Float32Array, space: Space, uv_per_bit: float | None) -> Finding:
    """`signal` is (n_sites, n_samples), band-passed, and has not been referenced."""
    line = interference.find_line(signal[interference.noisiest_channels(space)], space)
    if line:
        event = interference.line_event(line, signal, space)
    else:
        pattern = interference.find_pattern(signal, space) if space.probe.is_wide else None
        if pattern is None:
            return Finding("ok", "interference", "No steady line, and no noise that distant sites share.")
        event = interference.pattern_event(pattern, space)
    found = interference.with_size(event, uv_per_bit).message.rpartition(";")[0]
    return Finding(
        "warning", "interference", f"{found}. rtsort will cancel it, but check the ground and the shielding."
    )


def _inspect_map(signal: Float32Array, apart_um: Float64Array, rate_hz: float) -> Finding:
    """`signal` is (n_sites, n_samples), band-passed. `apart_um` is (n_sites, n_sites), by the map."""
    estimator = LayoutEstimator(rate_hz)
    estimator.add(signal)
    similarity, chance = estimator.similarity()
    testable = np.flatnonzero(similarity.max(axis=1) > chance)
    if len(testable) < MAX_BUNDLE // 2:
        return Finding("ok", "probe map", "The channels share too little to test it.")
    nearest_um = np.sort(apart_um, axis=1)[testable, 1]
    partner_um = apart_um[testable, similarity[testable].argmax(axis=1)]
    near_um = np.maximum(CORE_UM, NEAR_FACTOR * nearest_um)
    n_agreeing = np.count_nonzero(np.isfinite(partner_um) & (partner_um <= near_um))
    text = f"{n_agreeing} of {len(testable)} channels are most like one that the map puts near them."
    if n_agreeing < FEWEST_AGREEING * len(testable):
        return Finding("warning", "probe map", f"{text} The signal contradicts the map: check --wiring and --probe.")
    return Finding("ok", "probe map", text)
