"""Where downloads and other things that can be made again are kept."""

import os
from pathlib import Path

import pooch


def cache_root() -> Path:
    return Path(os.environ.get("FEDEEG_CACHE") or pooch.os_cache("fedeeg"))
