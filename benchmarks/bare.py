"""A chain of processes that only send and receive in lock-step, with pyzmq."""

import json
import statistics
import subprocess
import sys
import time

import zmq

PAYLOAD = bytes(400)
WARM_UP_ROUNDS = 30


class BareChain:
    def __init__(self, count: int, curve: bool) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        self._children = [
            subprocess.Popen([sys.executable, __file__, str(k), str(int(curve))], **pipes)
            for k in range(count)
        ]
        self._ask(json.dumps([json.loads(child.stdout.readline()) for child in self._children]))

    def seconds_per_exchange(self, rounds: int) -> float:
        return statistics.median(map(float, self._ask(str(rounds))))

    def close(self) -> None:
        for child in self._children:
            child.communicate()

    def _ask(self, line: str) -> list[str]:
        for child in self._children:
            print(line, file=child.stdin)
        return [child.stdout.readline() for child in self._children]


def _link(index: int, curve: bool) -> None:
    context = zmq.Context()
    inbox, (public, secret) = context.socket(zmq.SUB), zmq.curve_keypair()
    inbox.subscribe(b"")
    if curve:
        inbox.curve_server, inbox.curve_secretkey = True, secret
    print(json.dumps([inbox.bind_to_random_port("tcp://127.0.0.1"), public.decode()]), flush=True)
    peers = {k: peer for k, peer in enumerate(json.loads(input())) if abs(k - index) == 1}
    outlets = [context.socket(zmq.XPUB) for _ in peers]
    for outlet, (port, key) in zip(outlets, peers.values(), strict=True):
        if curve:
            outlet.curve_publickey, outlet.curve_secretkey = public, secret
            outlet.curve_serverkey = key.encode()
        outlet.connect(f"tcp://127.0.0.1:{port}")
    # A subscriber announces itself only while it is polled, which its neighbours may need for longer.
    poller = zmq.Poller()
    poller.register(inbox, zmq.POLLIN)
    poller.register(sys.stdin, zmq.POLLIN)
    for outlet in outlets:
        while not outlet.poll(1):
            inbox.poll(0)
    print("ready", flush=True)
    poller.poll()

    # Counting messages by sender keeps true lock-step when a neighbour is a round ahead.
    frame, seen, done = bytes([index]) + PAYLOAD, dict.fromkeys(peers, 0), 0
    for rounds in map(int, sys.stdin):
        for count in (WARM_UP_ROUNDS, rounds):
            start = time.perf_counter()
            for number in range(done, done + count):
                for outlet in outlets:
                    outlet.send(frame)
                while min(seen.values()) <= number:
                    seen[inbox.recv()[0]] += 1
            done += count
        print((time.perf_counter() - start) / rounds, flush=True)
    context.destroy(0)


if __name__ == "__main__":
    _link(int(sys.argv[1]), bool(int(sys.argv[2])))
