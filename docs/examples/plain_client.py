"""Print the spikes of one unit, with nothing but pyzmq and msgpack (0.5.2 or later). Written for Python 3.4 and later.

python plain_client.py UNIT [MIN_CONFIDENCE [ENDPOINT]]
"""

# ruff: noqa: UP032 - Old Pythons have no f-strings.

import sys

import msgpack
import zmq

PROTOCOL_VERSION = 1
QUEUED_MESSAGES = 20000  # As many as the daemon queues. Beyond that a slow client loses messages.
POLL_MS = 200  # On Windows, Ctrl-C cannot interrupt a wait.
NEWS_OF_THE_STREAM = ("gap", "source_lost", "source_back", "sites_untrusted", "sites_trusted")


def say(line):
    print(line, flush=True)


class Client:
    def __init__(self, unit, min_confidence):
        self.units = {unit}  # The unit, and those that it has been merged into.
        self.min_confidence = min_confidence
        self.run = None
        self.next_seq = {}  # By topic.

    def handle(self, topic, message):
        if message.get("v") != PROTOCOL_VERSION:
            sys.exit("This client reads only version {} of rtsort's protocol.".format(PROTOCOL_VERSION))
        self.check_run(message["run"])
        self.check_sequence(topic, message["seq"])
        if topic == "spikes":
            self.on_spikes(message)
        elif topic == "event":
            self.on_event(message)
        elif topic == "units":
            for unit, into in message.get("merged", []):  # Users' merges, also from before this client began.
                self.follow_merge(unit, into)

    def check_run(self, run):
        if self.run is not None and run != self.run:
            # Unless the daemon resumed its model, the same id is now another neuron. You may prefer to stop here.
            say("restarted as run {}".format(run))
            self.next_seq = {"spikes": 0, "event": 0, "units": 0}
        self.run = run

    def check_sequence(self, topic, seq):
        expected = self.next_seq.get(topic, seq)
        if seq > expected:
            say("lost {} messages of {}".format(seq - expected, topic))
        self.next_seq[topic] = seq + 1

    def on_spikes(self, spikes):
        for index, unit in enumerate(spikes["unit"]):
            confidence = spikes["confidence"][index]
            if unit in self.units and confidence >= self.min_confidence:
                sample = spikes["sample"][index]
                time_s = spikes["time"][index]
                # Your stimulator goes here.
                say("spike {} {:.6f} {} {:.3f}".format(sample, time_s, unit, confidence))

    def on_event(self, event):
        if event["kind"] == "unit_merged":
            self.follow_merge(event["unit"], event["into"])
        elif event["kind"] in NEWS_OF_THE_STREAM or event.get("unit") in self.units:
            say("event {} at sample {}".format(event["kind"], event["sample"]))

    def follow_merge(self, unit, into):
        if unit in self.units and into not in self.units:
            self.units.add(into)
            say("merged {} into {}".format(unit, into))


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    unit = int(sys.argv[1])
    min_confidence = float(sys.argv[2]) if len(sys.argv) > 2 else 0.0
    endpoint = sys.argv[3] if len(sys.argv) > 3 else "tcp://127.0.0.1:5570"

    socket = zmq.Context().socket(zmq.SUB)
    socket.setsockopt(zmq.RCVHWM, QUEUED_MESSAGES)
    for topic in (b"spikes", b"event", b"units"):
        socket.setsockopt(zmq.SUBSCRIBE, topic)
    socket.connect(endpoint)  # ZeroMQ waits for the daemon, and connects again after a restart.

    client = Client(unit, min_confidence)
    while True:
        if socket.poll(POLL_MS):
            topic, body = socket.recv_multipart()
            client.handle(topic.decode("ascii"), msgpack.unpackb(body, raw=False))


if __name__ == "__main__":
    main()
