"""The sites' keys as the coordinator relays them, which count only once people confirm them."""

from dataclasses import dataclass

from client.federation.membership import peers
from client.federation.membership.home import Home
from fedeeg.errors import InputError
from fedeeg.text import fold
from study.network import letters
from study.network.codes import group_code, is_same
from study.network.enrolment import Request


@dataclass(frozen=True)
class Group:
    own: Request
    others: list[Request]
    trusted: list[Request]

    @property
    def code(self) -> str:
        return group_code([self.own, *self.others])

    @property
    def added(self) -> list[Request]:
        return _without(self.others, self.trusted)

    @property
    def dropped(self) -> list[Request]:
        """Trusted now, and no longer once this group is confirmed."""
        return _without(self.trusted, self.others)

    @property
    def is_confirmed(self) -> bool:
        return not (self.added or self.dropped)

    def standing(self, site: Request) -> str:
        if site.key == self.own.key:
            return "this site"
        if site in self.dropped:
            return "trusted, but not in this group"
        if site not in self.added:
            return "trusted"
        is_known = any(fold(old.site) == fold(site.site) for old in self.dropped)
        return "ITS KEY HAS CHANGED" if is_known else "not trusted yet"

    @property
    def rows(self) -> list[tuple[Request, str]]:
        members = sorted([self.own, *self.others], key=lambda one: fold(one.site))
        return [(site, self.standing(site)) for site in members + self.dropped]


def _without(sites: list[Request], others: list[Request]) -> list[Request]:
    known = {(one.site, one.key) for one in others}  # a signature differs each time it is made
    return [one for one in sites if (one.site, one.key) not in known]


def fetch_group(home: Home) -> Group:
    """It trusts nobody. Only this site's name and public key are sent."""
    own = home.request
    sites = letters.post(home.invitation, letters.GROUP, own, home.key, reply=letters.Members).sites
    if len(sites) > min(len({s.key for s in sites}), len({fold(s.site) for s in sites})):
        raise InputError("The coordinator's group has one name or key twice, so it is not used.")
    if len(others := _without(sites, [own])) == len(sites):
        raise InputError(
            f"The coordinator's group lacks this site's key under the name {own.site}, so it is "
            "not used. If you changed the name, join again with the one that was admitted."
        )
    return Group(own, others, peers.trusted(home))


def confirm_group(home: Home, told: str, *, shown: str | None = None) -> Group:
    """Trust exactly the group whose code the other sites `told`. A page gives the code `shown`."""
    group = fetch_group(home)
    if shown not in (None, group.code):
        raise InputError(
            "The group has changed since it was shown, so nothing was confirmed. Look at it "
            "again, and compare its new code."
        )
    with home.audit.lock:
        if not is_same(told, group.code):
            home.audit.append("wrong group code", code=group.code)
            raise InputError(
                "That is not the code of the group that this site sees, so nothing was confirmed. "
                "Compare again, since a site may just have been admitted. If the codes still "
                "differ, the coordinator shows you different keys: approve no masked study."
            )
        group = Group(group.own, group.others, peers.trusted(home))
        home.audit.append("group confirmed", code=group.code, sites=[s.site for s in group.others])
        for old in group.dropped:
            peers.distrust(home, old)
        for new in group.added:
            peers.trust(home, new)
    return Group(group.own, group.others, group.others)
