"""Which kinds of process a project has a place for."""

from netdmpc._errors import no_such
from netdmpc.model._project import Project
from netdmpc.net._messages import GATEWAY, is_gateway


def misfit(process: str, project: Project) -> str | None:
    """Why the project has no place for it."""
    kind, _, site = process.partition(":")
    if process == GATEWAY:
        return (
            f"the project has sites: give --site with one of {', '.join(project.sites)}"
            if project.sites
            else None
        )
    if is_gateway(process) and site not in project.sites:
        return no_such("site", site, project.sites) if project.sites else "the broker's project has no sites"
    if kind == "shard" and project.sites:
        return "a project with sites takes no shards: start a node for each subsystem"
    return None
