"""The broker's status for Prometheus."""

from collections.abc import Callable, Iterator
from typing import Any

from netdmpc._errors import InputError
from netdmpc.broker._versions import differing
from netdmpc.net._endpoints import Endpoint


class _Collector:
    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        if not (status := self._status()):
            return
        for name, text, value in (
            ("step", "The last recorded step.", status["step"]),
            ("epoch", "The roster's epoch.", status["epoch"]),
            ("cut_links", "Links that are down.", len(status["cuts"])),
            ("disk_failing", "1 while the run folder cannot be written.", bool(status["disk_error"])),
        ):
            yield GaugeMetricFamily(f"netdmpc_{name}", text, value=value)

        steps = CounterMetricFamily("netdmpc_subsystem_steps", "Steps of all subsystems.", labels=["status"])
        for outcome, count in status["summary"]["statuses"].items():
            steps.add_metric([outcome], count)
        dropped = CounterMetricFamily(
            "netdmpc_dropped_messages", "Malformed, stale or repeated.", labels=["process"]
        )
        for process, entry in {**status["processes"], "broker": status}.items():
            dropped.add_metric([process], entry["dropped"])
        version = GaugeMetricFamily(
            "netdmpc_version_info",
            "A process's version of a table.",
            labels=["subsystem", "process", "version"],
        )
        differ = GaugeMetricFamily(
            "netdmpc_versions_differ", "1 if processes have different versions.", labels=["subsystem"]
        )
        for subsystem, held in status["versions"].items():
            differ.add_metric([subsystem], differing(held))
            for process, fingerprint in held.items():
                version.add_metric([subsystem, process, fingerprint or "unknown"], 1)
        yield from (steps, dropped, version, differ)

        up = GaugeMetricFamily("netdmpc_site_up", "1 if the site has a gateway.", labels=["site"])
        step = GaugeMetricFamily("netdmpc_site_step", "The site's last recorded step.", labels=["site"])
        for site, entry in status["sites"].items():
            up.add_metric([site], entry["gateway"] == "up")
            step.add_metric([site], entry["step"])
        yield from (up, step) if status["sites"] else ()

        readings: tuple[tuple[str, str, Callable[[dict[str, Any]], float | None]], ...] = (
            ("node_up", "1 if the subsystem has a node.", lambda row: row["process"] is not None),
            ("solved", "1 if its last step was solved.", lambda row: row["status"] == "solved"),
            ("iterations", "Iterations of its last step.", lambda row: row["iterations"]),
            (
                "latency_seconds",
                "From measurement to input.",
                lambda row: row["latency_ms"] and row["latency_ms"] / 1000,
            ),
        )
        for name, text, read in readings:
            family = GaugeMetricFamily(f"netdmpc_{name}", text, labels=["subsystem"])
            for subsystem, row in status["subsystems"].items():
                if (value := read(row)) is not None:
                    family.add_metric([subsystem], value)
            yield family


def serve_metrics(endpoint: Endpoint, status: Callable[[], dict[str, Any]]) -> Endpoint:
    try:
        from prometheus_client import CollectorRegistry, start_http_server
    except ImportError:
        raise InputError(
            "--metrics needs prometheus-client: install netdmpc with its metrics extra"
        ) from None
    registry = CollectorRegistry()
    registry.register(_Collector(status))
    try:
        server, _ = start_http_server(endpoint.port, endpoint.resolved().host, registry)
    except OSError as error:
        raise InputError(f"--metrics: cannot listen on {endpoint}: {error.strerror}") from None
    return Endpoint(endpoint.host, server.server_port)
