"""A run's events in the broker's log."""

import logging
from typing import Any

log = logging.getLogger("netdmpc")
TROUBLES = {
    "lost",
    "link_cut",
    "refused",
    "revoked",
    "unsolved",
    "apply_failed",
    "snapshot_failed",
    "measurement_missing",
    "measurement_bad",
    "measurement_lost",
    "read_back_failed",
    "forecast_ended",
    "skipped",
    "unstable_model",
    "versions_differ",
    "solvers_differ",
    "routed_around",
    "site_lost",
    "ended_without",
}


def log_event(event: dict[str, Any]) -> None:
    kind = str(event.get("event"))
    text = " ".join([kind, *(f"{key}={value}"[:300] for key, value in event.items() if key != "event")])
    fields = {"about" if key == "process" else key: value for key, value in event.items()}
    log.log(logging.WARNING if kind in TROUBLES else logging.INFO, "%s", text, extra={"fields": fields})
