"""The ZMQ Interface's messages, in each form that its versions have had, through a real socket."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from rtsort import RtsortError, load_probe
from rtsort.probe.fitting import fit_probe
from rtsort.sources.base import SourceLost
from rtsort.sources.live import open_ephys

ORIGIN = 7_000_000
BLOCK_EDGES = [0, 640, 1152, 1792, 2304]
BUFFER_SAMPLES = 1024
ELECTRODES_UV = np.random.default_rng(0).normal(0, 10, (BLOCK_EDGES[-1], 32)).astype("<f4")


def nameless(channel, first, samples):
    content = {"stream": "s", "channel_num": channel, "num_samples": len(samples), "sample_num": first}
    return content, samples


def named(channel, first, samples):
    content, _ = nameless(channel, first, samples)
    content["channel_name"] = f"CH{channel + 1}" if channel < 32 else f"ADC{channel - 31}"
    return content, samples


def whole_buffer(channel, first, samples):
    buffer = np.full(BUFFER_SAMPLES, 9999, "<f4")
    buffer[: len(samples)] = samples
    content = {"channel_num": channel, "n_samples": BUFFER_SAMPLES, "n_real_samples": len(samples), "timestamp": first}
    return content, buffer


def all_channels_at_once(channel, first, samples):
    content, buffer = whole_buffer(channel, first, samples)
    del content["channel_num"]
    content["n_channels"] = 2
    return content, np.tile(buffer, 2)


def messages(form, signal, channels, edges=BLOCK_EDGES):
    frames = []
    for block in range(len(edges) - 1):
        for channel in channels:
            samples = signal[edges[block] : edges[block + 1], channel]
            content, payload = form(channel, ORIGIN + edges[block], samples)
            header = {"type": "data", "content": content | {"sample_rate": 30000}}
            frames.append([b"DATA\0", json.dumps(header).encode(), payload.tobytes()])
    return frames


@pytest.fixture
def plugin(monkeypatch):
    """A source, and a function that connects it while the given messages are sent."""
    monkeypatch.setattr(open_ephys, "LISTEN_S", 20.0)  # A busy machine must not look like a stopped GUI.
    with zmq.Context.instance().socket(zmq.XPUB) as sender:
        sender.setsockopt(zmq.XPUB_VERBOSE, 1)
        sender.setsockopt(zmq.RCVTIMEO, 20_000)
        sender.setsockopt(zmq.LINGER, 0)
        port = sender.bind_to_random_port("tcp://127.0.0.1")
        source = open_ephys.OpenEphysSource(f"127.0.0.1:{port}")

        def connect(frames):
            source.close()
            with ThreadPoolExecutor(1) as pool:
                connecting = pool.submit(source.connect)
                while sender.recv() != b"\x01DATA":
                    pass
                for message in frames:
                    sender.send_multipart(message)
                return connecting.result()

        with contextlib.closing(source):
            yield source, connect


def read_blocks(source, count):
    chunks = [source.read(20) for _ in range(count)]
    return [chunk.number - chunks[0].number for chunk in chunks], np.concatenate([chunk.samples for chunk in chunks])


def with_auxiliary_inputs(electrodes_uv):
    """Three accelerometer axes, a pulse train and a sine, in volts."""
    sample = np.arange(len(electrodes_uv))
    accelerometer = 1.7 + 0.001 * np.repeat(ELECTRODES_UV[::4, :3], 4, axis=0)
    pulses = 5.0 * (sample // 300 % 2)
    sine = 4 * np.sin(2 * np.pi * 50 * sample / 30000)
    return np.column_stack([electrodes_uv, accelerometer, pulses, sine]).astype("<f4")


@pytest.mark.parametrize("form", [named, nameless, whole_buffer])
def test_each_version_gives_the_same_samples_and_electrodes(plugin, form, caplog):
    source, connect = plugin
    signal = with_auxiliary_inputs(ELECTRODES_UV)
    info = connect(messages(form, signal, range(37)))
    starts, samples = read_blocks(source, 4)
    assert starts == BLOCK_EDGES[:-1]
    assert np.array_equal(samples, signal)
    assert info.rate_hz == 30000
    probe = fit_probe(load_probe("poly2", "H32>RHD2132"), info.n_channels, None, info.spike_channels)
    assert probe.channels.tolist() == list(range(32))
    assert ("Channels 32-36 seem to be in volts" in caplog.text) == (form is not named)


@pytest.mark.parametrize(
    "last_uv",
    [0.0, 6389.0, 0.195 * np.round(ELECTRODES_UV[:, 0])],
    ids=["switched off", "at the rail", "grounded"],
)
def test_a_bad_last_electrode_is_not_taken_for_an_input(plugin, last_uv):
    _, connect = plugin
    electrodes_uv = ELECTRODES_UV.copy()
    electrodes_uv[:, -1] = last_uv
    info = connect(messages(nameless, with_auxiliary_inputs(electrodes_uv), range(37)))
    assert info.spike_channels == tuple(range(32))


def test_electrodes_in_another_unit_are_all_kept(plugin):
    _, connect = plugin
    info = connect(messages(nameless, ELECTRODES_UV / 1000, range(4)))
    assert info.spike_channels == (0, 1, 2, 3)


@pytest.mark.parametrize("form", [named, whole_buffer])
def test_an_empty_block_loses_nothing_and_an_incomplete_one_is_a_gap(plugin, form):
    source, connect = plugin
    frames = messages(form, ELECTRODES_UV, range(2), edges=[0, 640, 640, 1152, 1792, 1792, 2304])
    del frames[6]
    connect(frames)
    starts, samples = read_blocks(source, 3)
    assert starts == [0, 640, 1792]
    assert np.array_equal(samples, np.delete(ELECTRODES_UV[:, :2], slice(1152, 1792), axis=0))


def test_a_selection_in_the_plugin_is_announced_and_cannot_be_swapped(plugin, caplog):
    source, connect = plugin
    upper_half = messages(named, ELECTRODES_UV, range(16, 32))
    info = connect(upper_half)
    assert "the GUI's channels 16-31 (counting from 0). They are channels 0-15" in caplog.text
    assert info.channel_names[0] == "CH17"
    with pytest.raises(SourceLost, match="back with the GUI's channels 0-14,20, not 16-31"):
        connect(messages(named, ELECTRODES_UV, [*range(15), 20]))
    assert connect(upper_half) == info
    _, samples = read_blocks(source, 4)
    assert np.array_equal(samples, ELECTRODES_UV[:, 16:])


def test_the_earliest_plugin_is_named_as_too_old(plugin):
    _, connect = plugin
    with pytest.raises(RtsortError, match=r"early version.*Update it"):
        connect(messages(all_channels_at_once, ELECTRODES_UV, [0]))


@pytest.mark.parametrize("form", [named, whole_buffer])
def test_a_message_of_the_wrong_length_is_not_read(form):
    topic, header, payload = messages(form, ELECTRODES_UV, [0])[0]
    with pytest.raises(SourceLost, match="length is not the stated one"):
        open_ephys.parse_part([topic, header, payload[:-4]])
