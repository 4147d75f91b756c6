"""A coordinator's real public port, without the SuperLink that only studies need."""

from contextlib import contextmanager

from client.federation import application
from client.federation.membership.home import Home
from fedeeg.pages.server import listen, serving
from server.enrolment.certificates import renewing_context
from server.enrolment.invitations import Invitations
from server.monitor.status import Board
from server.service.gateway import Gateway


@contextmanager
def listening(federation, app=None):
    app = app or Gateway(None, federation.roster, Board(federation, print))
    with (
        listen(federation.listen.host, federation.listen.port, remedy="") as port,
        serving(app, port, renewing_context(federation.certificate)),
    ):
        yield


def enrolled(lab, name, folder=None, **options):
    """Invited, admitted and confirmed."""
    (folder := folder or lab.root / name).mkdir(exist_ok=True)
    invitations = Invitations(lab.federation)
    call = application.apply(folder, invitations.invite(name), name=None, **options)
    application.confirm(folder, invitations.admit(name, call.code).split()[-1])
    return Home(folder)
