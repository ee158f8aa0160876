"""Writes small recordings in vendors' formats, from their published layouts."""

import datetime
import itertools
import json
import struct

import numpy as np

TDT_RATE = 24414.0625
_TDT_FORMAT = {"float32": 0, "int16": 2}


def sev(folder, data, store="Raw1", hour=0, log=None, rate_code=2):
    folder.mkdir(parents=True, exist_ok=True)
    suffix = f"-{hour}h" * bool(hour)
    for column, samples in enumerate(data.T):
        header = struct.pack(
            "<Q3sB4sHHHHBBH12x",
            40 + samples.nbytes,
            b"SEV",
            3,
            store.encode(),
            column + 1,
            data.shape[1],
            data.itemsize,
            0,
            _TDT_FORMAT[data.dtype.name],
            1,
            rate_code,
        )
        (folder / f"tank_block_{store}_Ch{column + 1}{suffix}.sev").write_bytes(header + samples.tobytes())
    if log:
        (folder / f"{store}{suffix}_log.txt").write_text(log)
    return folder


def tdt_block(folder, stores, dropped=(), epocs=None):
    """`stores` maps names to (samples, rate). The chunks of 256 samples numbered in `dropped` are left out.

    `epocs` maps names to (seconds, values).
    """
    folder.mkdir(parents=True, exist_ok=True)
    record, start, chunks, payload = struct.Struct("<ii4sHHdqif"), 1.7e9, [], bytearray()
    for name, (data, rate_hz) in stores.items():
        for k in set(range(len(data) // 256)) - set(dropped):
            for column, samples in enumerate(data[256 * k : 256 * (k + 1)].T):
                chunks.append((start + 256 * k / rate_hz, name, column + 1, samples, rate_hz))
    index = [record.pack(0, 0, b"", 0, 0, 0, 0, 0, 0), record.pack(10, 0x8801, b"\1", 0, 0, start, 0, 0, 0)]
    for time, name, channel, samples, rate_hz in sorted(chunks, key=lambda chunk: chunk[:3]):
        form = _TDT_FORMAT[samples.dtype.name]
        index.append(
            record.pack(10 + samples.nbytes // 4, 0x8101, name.encode(), channel, 0, time, len(payload), form, rate_hz)
        )
        payload += samples.tobytes()
    for name, (times_s, values) in (epocs or {}).items():
        for time_s, value in zip(times_s, values, strict=True):
            index.append(struct.pack("<ii4sHHddif", 10, 0x0101, name.encode(), 0, 0, start + time_s, value, 4, 0))
    index[2:] = sorted(index[2:], key=lambda packed: record.unpack(packed)[5])
    index.append(record.pack(10, 0x8801, b"\2", 0, 0, time + 1, 0, 0, 0))
    (folder / "tank_block.tsq").write_bytes(b"".join(index))
    (folder / "tank_block.tev").write_bytes(payload)
    return folder


def open_ephys(folder, streams, numbers=None):
    """`streams` maps names to (samples, rate, channel names)."""
    recording, described = folder / "Record Node 101" / "experiment1" / "recording1", []
    for name, (data, rate_hz, labels) in streams.items():
        (place := recording / "continuous" / name).mkdir(parents=True)
        data.tofile(place / "continuous.dat")
        counted = 5000 + (np.arange(len(data)) if numbers is None else numbers)
        np.save(place / "sample_numbers.npy", counted)
        np.save(place / "timestamps.npy", counted / rate_hz)
        channels = [{"channel_name": label, "bit_volts": 0.195, "units": "uV"} for label in labels]
        described.append(
            {"folder_name": f"{name}/", "sample_rate": rate_hz, "num_channels": len(labels), "channels": channels}
        )
    structure = {"GUI version": "0.6.7", "continuous": described, "events": [], "spikes": []}
    (recording / "structure.oebin").write_text(json.dumps(structure))
    return folder


def spikeglx(folder, data, band="ap", rate_hz=30000.390639481, changes=None):
    """The last column is the sync channel. The header lacks the fields that are written when a recording ends."""
    folder.mkdir(parents=True, exist_ok=True)
    count, path = data.shape[1] - 1, folder / f"run_g0_t0.imec0.{band}.bin"
    data.tofile(path)
    meta = {
        "typeThis": "imec",
        "imSampRate": rate_hz,
        "nSavedChans": count + 1,
        "imAiRangeMax": 0.6,
        "imDatPrb_type": 0,
        "imDatPrb_pn": "PRB_1_4_0480_1",
        "imDatPrb_sn": 1,
        "imDatPrb_port": 1,
        "imDatPrb_slot": 2,
        "snsApLfSy": f"{count},0,1" if band == "ap" else f"0,{count},1",
        "snsSaveChanSubset": f"0:{count - 1},768",
        "~imroTbl": "(0,384)" + "".join(f"({c} 0 0 500 250 1)" for c in range(384)),
        "~snsChanMap": "(384,384,1)" + "".join(f"(AP{c};{c}:{c})" for c in range(count)) + "(SY0;768:768)",
    }
    meta |= changes or {}
    lines = [f"{key}={value}\r\n" for key, value in meta.items() if value is not None]
    path.with_suffix(".meta").write_text("".join(lines))
    return path


def intan(path, data, rate_hz=20000.0, numbers=None):
    """An .rhd file of version 1.0, which has blocks of 60 samples. `data` is uint16."""

    def text(value):
        return struct.pack("<I", 2 * len(value)) + value.encode("utf-16-le")

    header = struct.pack("<Ihhfh6fh2f", 0xC6912702, 1, 0, rate_hz, 0, *[1.0] * 6, 0, 1e3, 1e3) + text("") * 3
    header += struct.pack("<h", 1) + text("Port A") + text("A") + struct.pack("<3h", 1, data.shape[1], data.shape[1])
    for c in range(data.shape[1]):
        header += text(f"A-{c:03}") * 2 + struct.pack("<10h2f", c, c, 0, 1, c, 0, 0, 0, 0, 0, 0, 0)
    stamps = (np.arange(len(data)) if numbers is None else numbers).astype("<i4")
    blocks = (stamps[at : at + 60].tobytes() + data[at : at + 60].T.tobytes() for at in range(0, len(data), 60))
    path.write_bytes(header + b"".join(blocks))
    return path


def neuralynx(folder, data, rate_hz=32000, dropped=(), part="", start_s=1000, ranges_uv=None):
    folder.mkdir(parents=True, exist_ok=True)
    for c, samples in enumerate(data.T):
        range_uv = ranges_uv[c] if ranges_uv else 1000
        header = (
            "######## Neuralynx Data File Header\n-FileType NCS\n-FileVersion 3.4\n-RecordSize 1044\n"
            '-TimeCreated 2024/01/01 10:00:00\n-TimeClosed 2024/01/01 10:01:00\n-ApplicationName Cheetah "6.4.2"\n'
            f"-AcquisitionSystem AcqSystem1 DigitalLynxSX\n-SamplingFrequency {rate_hz}\n-ADMaxValue 32767\n"
            f"-ADBitVolts {3e-11 * range_uv:.10f}\n-AcqEntName CSC{c + 1}\n-NumADChannels 1\n-ADChannel {c}\n"
            f"-InputRange {range_uv}\n-InputInverted True\n"
        )
        records = (
            struct.pack("<QIII", round(1e6 * start_s + 512e6 * k / rate_hz), c, rate_hz, 512)
            + samples[512 * k : 512 * (k + 1)].tobytes()
            for k in range(len(samples) // 512)
            if k not in dropped
        )
        (folder / f"CSC{c + 1}{part}.ncs").write_bytes(header.encode().ljust(16384, b"\0") + b"".join(records))
    return folder


def blackrock(path, data, period=1):
    """An NSx file of version 2.3. The last column is an analog input."""
    count = data.shape[1]
    header = b"NEURALCD" + struct.pack(
        "<BBI16s256sII8HI", 2, 3, 314 + 66 * count, b"raw", b"", period, 30000, 2024, 1, 1, 1, 0, 0, 0, 0, count
    )
    for c in range(count):
        label = b"ainp1" if c == count - 1 else b"elec%d" % (c + 1)
        header += b"CC" + struct.pack(
            "<H16sBBhhhh16sIIHIIH", c + 1, label, 1, c, -32764, 32764, -8191, 8191, b"uV", *[0] * 6
        )
    path.write_bytes(header + struct.pack("<BII", 1, 0, len(data)) + data.tobytes())
    return path


def tdt_settings(folder, rates_hz):
    """The part of a .Tbk file that describes the stores."""
    entries = [
        f"NAME=StoreName;TYPE=T;VALUE={store};\r\nNAME=SampleFreq;TYPE=L;VALUE={rate_hz};\r\n"
        for store, rate_hz in rates_hz.items()
    ]
    notes = "[USERNOTEDELIMITER]".join(["\1\0\x9e", "\0", "[STOREHDRITEM]".join(entries), ""])
    (folder / "tank_block.Tbk").write_bytes(notes.encode("latin-1"))


def _blocks(numbers, lengths):
    """Slices that take their lengths from `lengths` in turn, and also end at each gap in `numbers`."""
    edges = [0, *(np.flatnonzero(np.diff(numbers) != 1) + 1), len(numbers)]
    lengths = itertools.cycle(lengths)
    for first, end in itertools.pairwise(edges):
        while first < end:
            stop = min(first + next(lengths), end)
            yield slice(first, stop)
            first = stop


def open_ephys_continuous(folder, data, numbers, file_name="100_{name}"):
    """One file for each channel and one auxiliary input, in records of 1024 big-endian samples."""
    names = [f"CH{channel + 1}" for channel in range(data.shape[1])]
    folder.mkdir(parents=True, exist_ok=True)
    for number, (name, samples) in enumerate(zip([*names, "AUX1"], [*data.T, data[:, 0]], strict=True), 1):
        header = (
            "header.format = 'Open Ephys Data Format'; \nheader.version = 0.4;\n"
            f"header.date_created = '6-May-2024 7809';\nheader.channel = '{name}';\n"
            "header.sampleRate = 30000;\nheader.blockLength = 1024;\nheader.bitVolts = 0.25;\n"
        )
        content = header.encode().ljust(1024)
        for rows in _blocks(numbers, [1024]):
            content += struct.pack("<qHH", 5000 + numbers[rows.start], 1024, 0)
            content += samples[rows].astype(">i2").tobytes() + bytes([*range(9), 255])
        (folder / f"{file_name.format(name=name, number=number)}.continuous").write_bytes(content)
    return folder


def xdat(folder, microvolts, numbers, n_described=None):
    """NeuroNexus's three files, with an analog and a digital input after the electrodes."""
    n_electrodes = microvolts.shape[1]
    frames = np.column_stack([microvolts, np.ones((len(microvolts), 2))]).astype("<f4")
    frames.tofile(folder / "rat_data.xdat")
    stamps = (numbers + 60000).astype("<i8")
    stamps.tofile(folder / "rat_timestamp.xdat")
    names = [f"pri_{channel}" for channel in range(n_electrodes)] + ["aux_0", "din_0"]
    status = {
        "samp_freq": 30000,
        "shape": [n_described or len(frames), len(names)],
        "timestamp_range": [int(stamps[0]), int(stamps[-1])],
        "t_range": [stamps[0] / 30000, stamps[-1] / 30000],
        "start_time": "2024-05-06T07:08:09.1234567-04:00",
    }
    channels = {"chan_name": names, "ntv_chan_name": names, "chan_type": ["ai0"] * n_electrodes + ["ai1", "din0"]}
    path = folder / "rat.xdat.json"
    path.write_text(json.dumps({"status": status, "sapiens_base": {"biointerface_map": channels}}))
    return path


def plexon(path, data, numbers, bands=("WB",)):
    """A .plx file of version 106, with 12-bit snippets, and 16-bit samples in blocks of uneven length.

    A count is 0.25 µV, except on the second channel, which has half the gain and so stores half the counts.
    """
    n_channels = data.shape[1]
    header = struct.pack("<4si128s6i", b"PLEX", 106, b"", 40000, 1, 1, len(bands) * n_channels, 32, 8)
    header += struct.pack("<8id4B3H", 2024, 5, 6, 7, 8, 9, 0, 40000, 0, 1, 1, 12, 16, 3000, 8192, 1000)
    content = header.ljust(7504, b"\0")
    content += struct.pack("<32s32s5i", b"SPK01", b"SPK01", 1, 0, 1, 0, 1).ljust(1020, b"\0")
    content += struct.pack("<32si", b"EVT01", 1).ljust(296, b"\0")
    channels = list(itertools.product(bands, range(n_channels)))
    for number, (band, column) in enumerate(channels):
        name = f"{band}{column + 1:02}".encode()
        content += struct.pack("<32s5i", name, number, 40000, 1 if column == 1 else 2, 1, 500).ljust(296, b"\0")
    blocks = [struct.pack("<HHI4H", 1, 0, 70, 1, 0, 1, 32) + bytes(64)]
    for rows in _blocks(numbers, [400, 400, 130]):
        for number, (_, column) in enumerate(channels):
            counts = data[rows, column] // (2 if column == 1 else 1)
            blocks.append(struct.pack("<HHI4H", 5, 0, 62 + numbers[rows.start], number, 0, 1, len(counts)))
            blocks.append(counts.tobytes())
    path.write_bytes(content + b"".join(blocks))
    return path


def spikegadgets(path, data, numbers):
    """Tetrodes whose wires run against the hardware's order, and one analog input. Chips of 32 channels take turns."""
    n_channels = data.shape[1]
    hardware = list(reversed(range(n_channels)))
    trodes = ""
    for trode in range(n_channels // 4):
        wires = "".join(f'<SpikeChannel hwChan="{channel}"/>' for channel in hardware[4 * trode : 4 * trode + 4])
        trodes += f'<SpikeNTrode id="{trode + 1}" spikeScalingToUv="0.25">{wires}</SpikeNTrode>\n'
    header = (
        '<?xml version="1.0"?>\n<Configuration>\n<GlobalConfiguration systemTimeAtCreation="1700000000000"/>\n'
        f'<HardwareConfiguration samplingRate="30000" numChannels="{max(32, n_channels)}">\n'
        '<Device name="ECU" numBytes="2"><Channel id="ECU_Ain1" dataType="analog" startByte="0"/></Device>\n'
        f"</HardwareConfiguration>\n<SpikeConfiguration>\n{trodes}</SpikeConfiguration>\n</Configuration>\n"
    )
    stored = sorted(range(n_channels), key=lambda column: (hardware[column] % 32, hardware[column] // 32))
    packets = np.zeros(len(data), [("sync", "u1"), ("input", "<i2"), ("count", "<u4"), ("samples", "<i2", n_channels)])
    packets["sync"] = 0x55
    packets["count"] = (numbers + 2**32 - 500) % 2**32
    packets["samples"] = data[:, stored]
    path.write_bytes(header.encode() + packets.tobytes())
    return path


def mcs(path, data, names):
    """MC_DataTool's binary export, with its header."""
    header = (
        'MC_DataTool binary conversion\r\nVersion 2.6.15\r\nMC_REC file = "D:\\a.mcd"\r\nSample rate = 25000\r\n'
        f"ADC zero = {32768 if data.dtype.kind == 'u' else 0}\r\nEl = 0.1042µV/AD\r\n"
        f"Streams = {';'.join(names)}\r\nEOH\r\n"
    )
    path.write_bytes(header.encode("cp1252") + data.tobytes())
    return path


def spike2(path, data, numbers):
    """A .smr file of version 6 with ticks of 1 µs, whose channels are sampled in turn.

    A count is 0.25 µV, except on the second channel, where it is 0.5 µV. A last channel holds a stimulus in mA.
    """

    def text(value, size):
        return (bytes([len(value)]) + value.encode()).ljust(size, b"\0")

    n_channels = data.shape[1] + 1
    block_bytes = 2048
    first_block = 512 * (2 + 140 * n_channels // 512)
    header = struct.pack("<h10s8s3hi5hid", 6, b"(C) CED 87", b"", 1, 1, 0, first_block, n_channels, *[0] * 5, 1e-6)
    header = (header + struct.pack("<6BH", 0, 9, 8, 7, 6, 5, 2024)).ljust(512, b"\0")
    pieces = list(_blocks(numbers, [(block_bytes - 20) // 2]))
    body = b""
    for channel, samples in enumerate([*data.T, data[:, 0]]):
        step = 2 if channel == 1 else 1
        places = [first_block + len(body) + block_bytes * block for block in range(len(pieces))]
        header += struct.pack("<h3i6h", 0, -1, places[0], places[-1], len(pieces), 0, 0, 0, block_bytes, 1014)
        header += struct.pack("<72siih10sfBb", b"", 0, 40, channel, text(f"Ch {channel + 1}", 10), 25000, 1, 0)
        unit = "mA" if channel == n_channels - 1 else "mV"
        header += struct.pack("<ff6sh", 6553.6 * 0.00025 * step, 0, text(unit, 6), 1)
        for rows, before, after in zip(pieces, [-1, *places[:-1]], [*places[1:], -1], strict=True):
            ticks = 40 * numbers[rows] + channel
            block = struct.pack("<4i2h", before, after, ticks[0], ticks[-1], channel + 1, len(ticks))
            body += (block + (samples[rows] // step).tobytes()).ljust(block_bytes, b"\0")
    path.write_bytes(header.ljust(first_block, b"\0") + body)
    return path


def nwb(path, data, numbers=None):
    """By pynwb: an acquired and a processed series on the table's electrodes in reverse, from 2 s into the session.

    A count is 0.25 µV, except on the second channel, where it is 0.5 µV. With `numbers` there are time stamps.
    """
    import pynwb

    start = datetime.datetime(2024, 5, 6, 7, 8, 9, tzinfo=datetime.UTC)
    file = pynwb.NWBFile(session_description="A test", identifier="test", session_start_time=start)
    if data is not None:
        n_channels = data.shape[1]
        group = file.create_electrode_group("shank", "A shank", "CA1", file.create_device("probe"))
        for row in range(n_channels + 1):
            file.add_electrode(group=group, location="CA1", rel_x=20.0 * (row % 2), rel_y=25.0 * row)
        steps = np.where(np.arange(n_channels) == 1, 2, 1).astype(np.int16)
        timing = {"rate": 3e4, "starting_time": 2.0} if numbers is None else {"timestamps": 2 + numbers / 3e4}
        processed = file.create_processing_module("ecephys", "Processed")
        for name, add in (("raw", file.add_acquisition), ("filtered", processed.add)):
            series = pynwb.ecephys.ElectricalSeries(
                name=name,
                data=data // steps,
                electrodes=file.create_electrode_table_region(list(range(n_channels, 0, -1)), "Recorded"),
                conversion=0.25e-6,
                channel_conversion=steps.astype(float),
                **timing,
            )
            add(series)
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
    return path
