"""Every process learns that the run is over, however slow it is to look."""

import signal
from contextlib import closing

import pytest
import zmq

import netdmpc
from netdmpc.net._codec import decode, encode
from netdmpc.net._dealer import Dealer
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._sockets import Sockets
from tests.processes import PATIENCE, example, until, write


def test_a_brokers_last_message_outlives_its_connection():
    with closing(Sockets(None)) as here, closing(Sockets(None)) as there:
        router = there.open(zmq.ROUTER)
        endpoint = Endpoint("127.0.0.1", there.bind(router, Endpoint("127.0.0.1")))
        with closing(Dealer(here, endpoint)) as dealer:
            assert not dealer.send(b"too early")
            until(lambda: dealer.wait(1.0)[1])
            until(lambda: dealer.send(b"hello"))
            assert router.poll(1000 * PATIENCE)
            address, greeting = router.recv_multipart()
            router.send_multipart([address, b"last words"])
            router.close(1000 * PATIENCE)
            # Only once the connection is known to be gone does the dealer look.
            assert greeting == b"hello" and dealer.monitor.poll(1000 * PATIENCE)
            assert dealer.wait(0.0) == ([b"last words"], False)
            assert not dealer.send(b"too late")


@pytest.mark.parametrize("route", ["direct", "broker"])
def test_the_broker_waits_for_a_node_that_is_slow_to_leave(route, system):
    file = write(system.folder / "project.toml", example("power", network={"route": route, "timeout": 50.0}))
    broker, node = system.broker(file), system.start("node", file, "--shard=0/1", "--broker", system.endpoint)
    system.status_when(lambda status: status["processes"])
    node.send_signal(signal.SIGSTOP)
    system.operator.stop()
    until(lambda: system.state() == "stopped")
    assert "shard:0/1" in system.operator.status()["processes"]
    with pytest.raises(netdmpc.InputError, match="the run is over"):
        system.operator.unplug("area1")
    # Whoever has lost the news, or its seat, and speaks again is told again.
    with closing(Sockets(None)) as sockets:
        dealer = sockets.open(zmq.DEALER)
        dealer.connect(system.endpoint)
        dealer.send(encode("broker", "node:area1", "beat", None))
        assert dealer.poll(1000 * PATIENCE) and decode(dealer.recv()).kind == "stop"
    node.send_signal(signal.SIGCONT)
    system.finishes(node, broker)


def test_a_dead_node_does_not_keep_the_broker(system):
    file = write(system.folder / "project.toml", example("power"))
    broker, node = system.broker(file), system.node(file, "area1")
    system.status_when(lambda status: status["processes"])
    node.kill()
    system.operator.stop()
    system.finishes(broker)
    assert system.state() == "stopped"


def test_an_idle_operator_finds_a_restarted_broker(system):
    file = write(system.folder / "project.toml", example("power"))
    broker, operator = system.broker(file), system.operator
    assert operator.status()["state"] == "waiting"
    broker.terminate()
    system.finishes(broker)
    broker = system.broker(file, bind=system.endpoint)
    assert operator.stop() == 0
    system.finishes(broker)
