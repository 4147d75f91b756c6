"""Install fedeeg into a virtual environment, from this clone or from a wheel.

It needs Python 3.11 or later and nothing else. Run it again to upgrade.
"""

import argparse
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
TORCH_BUILDS = "https://download.pytorch.org/whl"


def torch_index(platform, gpu):
    """None where PyPI has the right build: CUDA for Linux, and the CPU for the others."""
    if platform == "linux" and not gpu:
        return f"{TORCH_BUILDS}/cpu"
    if platform == "win32" and gpu:
        return f"{TORCH_BUILDS}/cu130"
    return None


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wheel", nargs="?", type=Path, help="default: the clone that holds this")
    parser.add_argument("--into", type=Path, metavar="FOLDER", help="default: .venv")
    parser.add_argument("--gpu", action="store_true", help="take PyTorch's CUDA build")
    parser.add_argument("--extras", default="live", help="of live,export,cluster; default: live")
    parser.add_argument("--torch-index", metavar="URL", help="a mirror of PyTorch's own index")
    options = parser.parse_args(arguments)
    if sys.version_info < (3, 11):  # noqa: UP036 (any Python may start this)
        parser.error(f"fedeeg needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if options.wheel and not (options.wheel.is_file() and options.wheel.suffix == ".whl"):
        parser.error(f"There is no wheel at {options.wheel}. Name fedeeg's .whl file.")
    if not (options.wheel or (HERE.parent / "fedeeg" / "__init__.py").is_file()):
        parser.error("This script is not in a clone of fedeeg, so name fedeeg's .whl file.")
    if options.gpu and sys.platform == "darwin":
        parser.error("PyTorch has no CUDA build for macOS. Leave out --gpu.")
    options.into = (options.into or (Path() if options.wheel else HERE.parent) / ".venv").resolve()
    is_used = options.into.exists() and (options.into.is_file() or any(options.into.iterdir()))
    if is_used and not (options.into / "pyvenv.cfg").exists():
        parser.error(f"{options.into} holds other things. Give --into a new folder.")
    return options


def run(command, remedy):
    if subprocess.call(list(map(str, command))):
        print(f"Error: {remedy}", file=sys.stderr)
        sys.exit(2)


def has_other_torch(python, gpu):
    """pip takes either build for the other, and would keep it."""
    asked = [str(python), "-c", "import torch; print(bool(torch.version.cuda))"]
    return subprocess.run(asked, capture_output=True).stdout.strip() == str(not gpu).encode()


def install(options):
    programs = options.into / ("Scripts" if sys.platform == "win32" else "bin")
    python = programs / ("python.exe" if sys.platform == "win32" else "python")
    if not any(programs.glob("pip*")):
        remedy = f"{options.into} could not be made. Debian and Ubuntu need python3-venv for it."
        run([sys.executable, "-m", "venv", options.into], remedy)
    pip = [python, "-m", "pip", "--disable-pip-version-check"]
    tested = (options.wheel.resolve().parent if options.wheel else HERE.parent) / "constraints.txt"
    pip_install = [*pip, "install", *(["--constraint", tested] if tested.exists() else [])]
    close = "Stop fedeeg if it is running, and try again."
    if has_other_torch(python, options.gpu):
        run([*pip, "uninstall", "--yes", "torch"], close)
    if index := options.torch_index or torch_index(sys.platform, options.gpu):
        remedy = f"PyTorch could not be had from {index}. Name a mirror with --torch-index."
        run([*pip_install, "--no-deps", "--retries", 2, "--index-url", index, "torch"], remedy)
    extras = f"[{options.extras}]" if options.extras else ""
    remedy = f"pip could not install fedeeg, and says why above. {close}"
    if options.wheel:
        wheel = options.wheel.resolve()
        # pip would also keep an older build that has the same version number.
        run([*pip, "install", "--no-deps", "--force-reinstall", wheel], remedy)
        run([*pip_install, f"{wheel}{extras}"], remedy)
    else:
        run([*pip_install, "--editable", f"{HERE.parent}{extras}"], remedy)
    remedy = "PyTorch does not load. On Windows, install Microsoft's Visual C++ Redistributable."
    run([python, "-c", "import torch; print('PyTorch', torch.__version__)"], remedy)
    print(f"fedeeg is installed. To open a site, run:\n{programs / 'fedeeg-site'} open FOLDER")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")
    install(parse(sys.argv[1:]))
