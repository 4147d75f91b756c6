"""Where the site stands, and what to do next."""

from client.console.site import Site
from client.dataset.folder import is_site
from client.federation.membership.approvals import Approvals
from fedeeg.pages.console.visits import Page, Visit
from fedeeg.processes import is_running


def overview(site: Site, visit: Visit) -> Page:
    home = site.home
    offers = Approvals(home).listed()
    values = {
        "is_described": is_site(site.folder),
        "folder": site.folder,
        "invitation": home.invitation if home.has_joined else None,
        "findings": site.connection(),
        "is_running": home.has_joined and is_running(home.path),
        "states": [offer.state for offer in offers],
        "lines": list(site.node.lines)[::-1],
    }
    return Page("client/console/templates/overview.html.jinja", values)


VIEWS, ACTIONS = {"": overview}, dict[str, None]()
