"""When the run is over: for one site, and for all. No sockets and no clock."""

from collections.abc import Callable, Collection

from netdmpc.broker._desks import Desks
from netdmpc.net._messages import Command, gateway_name, node_name


class Ending:
    def __init__(self, desks: Desks, note: Callable[..., None]) -> None:
        self._desks, self._shared, self._note = desks, desks.shared, note
        self._project = desks.top.project
        # `finished` or `stopped`, once the whole run is.
        self.state: str | None = None
        self._deserted_since: float | None = None

    @property
    def stop(self) -> Command | None:
        """The operator's, while a site has yet to carry it out."""
        return self._shared.stop

    @property
    def running(self) -> dict[str, str | None]:
        """The gateways that have not finished, with their sites."""
        sites = {gateway: desk.recorder.site for gateway, desk in self._desks.by_gateway.items()}
        return {gateway: site for gateway, site in sites.items() if site not in self._shared.ended}

    def is_over_for(self, process: str) -> bool:
        return bool(self.state) or any(process in self._processes(site) for site in self._shared.ended)

    def finish(self, gateway: str, how: str) -> None:
        if (site := self._desks.by_gateway[gateway].recorder.site) is None:
            self.state = how
            return
        self._shared.ended[site] = how
        self._note("site_ended", site=site, detail=how)
        self._desks.top.save()
        if not self.running:
            self._conclude()

    def order(self, stop: Command) -> Callable[[], bool]:
        """The result tells whether it would outlast a restart yet."""
        self._shared.stop = stop
        return self._desks.top.save()

    def withdraw(self) -> Callable[[], bool]:
        """Let the sites that were stopped go on."""
        self._shared.stop = None
        self._shared.ended = {site: how for site, how in self._shared.ended.items() if how != "stopped"}
        return self._desks.top.save()

    def give_up(self) -> None:
        if missing := [site for site in self.running.values() if site is not None]:
            self._note("ended_without", sites=missing)
        self._conclude()

    def review(self, seated: Collection[str], now: float) -> None:
        if self.state:
            return
        if not (running := self.running):
            self._conclude()
        elif self.stop or not self._shared.ended or any(gateway in seated for gateway in running):
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = now
        elif now - self._deserted_since > self._project.network.join_timeout:
            self.give_up()

    def _conclude(self) -> None:
        finished = not self.stop and set(self._shared.ended.values()) == {"finished"}
        self.state = "finished" if finished else "stopped"

    def _processes(self, site: str) -> list[str]:
        return [gateway_name(site), *map(node_name, self._project.sites[site].subsystems)]
