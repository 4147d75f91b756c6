"""The app bundle that Flower wants for every run. Ours holds no code, only a version.

A site never installs or imports a bundle. It builds this one itself, and answers only a run
whose bundle has the same bytes.
"""

import io
import zipfile

from fedeeg import VERSION

# Flower requires the two components, and nothing imports them. Releases must agree on these bytes.
_PROJECT = """\
[project]
name = "fedeeg"
version = "{version}"

[tool.flwr.app]
publisher = "fedeeg"

[tool.flwr.app.components]
serverapp = "server.app:server_app"
clientapp = "client.app:client_app"
"""


def bundle(version: str = VERSION) -> bytes:
    entry = zipfile.ZipInfo("pyproject.toml")  # undated and not compressed
    entry.create_system = 3  # the same bytes on Windows
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(entry, _PROJECT.format(version=version))
    return content.getvalue()
