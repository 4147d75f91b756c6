"""Where the site stands, and what to do next."""

from client.console.remedies import on_a_page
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
        "has_applied": home.application_file.exists(),
        "findings": site.connection(),
        "is_running": home.has_joined and is_running(home.path),
        "states": [offer.state for offer in offers],
        "lines": [on_a_page(line) for line in list(site.node.lines)[::-1]],
    }
    return Page("client/console/templates/overview.html.jinja", values)


VIEWS, ACTIONS = {"": overview}, dict[str, None]()
