"""Getting the face model that gaze from a webcam needs."""

from typing import Any

from client.acquisition.gaze.webcam import face_model
from client.console.site import Site
from fedeeg.errors import InputError
from fedeeg.pages.console.jobs import Job
from fedeeg.pages.console.visits import Done, Later, Visit


def get_face_model(site: Site, visit: Visit) -> Later:
    package = visit.upload("package")
    if not (package or visit.flag("download")):
        raise InputError("Choose the face model's .tgz file first.")

    def work(job: Job) -> Done:
        if package and not visit.flag("download"):
            face_model.install_package(package.content, package.name)
        else:
            face_model.install_face_model()
        return Done("streams", "The face model is here, so a recording can use the webcam.")

    return Later("Getting the face model", work)


VIEWS: dict[str, Any] = {}
ACTIONS = {"get-face-model": get_face_model}
