"""Replay docker/Dockerfile with no engine: its copies, installs, start command and health check.

It all runs in an empty folder that stands for /, with a clean environment, on loopback. Root runs
it as the image's user. The base image and its apt-get line are this machine's Python and compiler.
Arguments are build arguments, as NAME=VALUE.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from serving import started

from trio_gpu import Client, simulate

CHECKOUT = Path(__file__).resolve().parents[1]
_FOR_PIP = re.compile(r"PIP_|SSL_|REQUESTS_CA|.*_proxy$", re.IGNORECASE)


def instructions() -> list[tuple[str, str]]:
    lines = [line for line in (CHECKOUT / "docker/Dockerfile").read_text().splitlines() if not line.startswith("#")]
    pairs = (line.partition(" ") for line in "\n".join(lines).replace("\\\n", " ").splitlines() if line)
    return [(word, rest.strip()) for word, _, rest in pairs]


def _copy(words: list[str], folder: Path) -> None:
    *sources, target = words
    for name in sources:
        if (CHECKOUT / name).is_dir():
            shutil.copytree(CHECKOUT / name, folder / target, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
        else:
            (folder / target).mkdir(exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / target)


def replay(root: Path, arguments: dict[str, str]) -> None:
    def moved(text: str) -> str:
        return re.sub(r"(?<![\w/])/(opt/trio|src|tmp|data)\b", rf"{root}/\1", text)

    steps = instructions()
    uid, gid = map(int, dict(steps)["USER"].split(":"))
    user: dict[str, Any] = {"user": uid, "group": gid, "extra_groups": []} if os.getuid() == 0 else {}
    for name in ("bin", "tmp", "opt"):
        (root / name).mkdir()
    (root / "bin/python").symlink_to("/usr/bin/python3")  # one that any user may run
    path, folder = f"{root}/bin:/usr/bin:/bin", root
    building = {name: value for name, value in os.environ.items() if _FOR_PIP.match(name)}
    building |= {"PATH": path, "HOME": f"{root}/tmp"}
    running = {"PATH": path}

    for word, rest in steps:
        if word == "ARG":
            name, _, default = rest.partition("=")
            building[name] = arguments.get(name, default)
        elif word == "WORKDIR":
            (folder := Path(moved(rest))).mkdir()
        elif word == "COPY" and not rest.startswith("--from"):
            _copy(rest.split(), folder)
        elif word == "RUN" and not rest.startswith("apt-get"):
            if user:
                subprocess.run(["chown", "-hR", f"{uid}:{gid}", root], check=True)
            print("RUN", " ".join(rest.split()), flush=True)
            rest = rest if user else re.sub(r" -[og] \d+", "", rest)  # only root can give a folder away
            done = subprocess.run(moved(rest), shell=True, cwd=folder, env=building, capture_output=True, **user)
            if done.returncode:
                sys.exit((done.stdout + done.stderr).decode())
        elif word == "ENV":
            running |= dict(pair.split("=", 1) for pair in shlex.split(moved(rest).replace("$PATH", path)))

    # The final stage has only /opt/trio, read-only, its volume, and an empty /tmp.
    shutil.rmtree(folder)
    shutil.rmtree(root / "tmp")
    (root / "tmp").mkdir()
    (root / "tmp").chmod(0o1777)
    subprocess.run(["chmod", "-R", "a-w", root / "opt"], check=True)
    running |= {"TRIO_HOST": "127.0.0.1", "TRIO_PORT": "0"}
    probe = json.loads(dict(steps)["HEALTHCHECK"].partition("CMD")[2])
    with started(json.loads(dict(steps)["CMD"]), running, cwd="/", **user) as service:
        running["TRIO_PORT"] = str(service.port)
        subprocess.run(probe, env=running, check=True, **user)
        found = Client(service.url).reconstruct(*simulate(1000).arrays)
        events = service.post(None, path="/v1/simulate?n=500").data
        image = service.post(events, path="/v1/image?voxel_mm=8&iterations=2")
        if Client(service.url).send(simulate(1000)).account.triples != 1000 or not any((root / "data").iterdir()):
            sys.exit("the replayed image did not keep an acquisition in its volume")
        print(service.log.read_text())
        if found.counts() != {"ok": 1000} or found.backend == "numpy" or image.status != 200:
            sys.exit(f"the replayed image answered wrongly: {found.counts()}, {found.backend}, {image.status}")
    if service.process.returncode or not subprocess.run(probe, env=running, capture_output=True, **user).returncode:
        sys.exit("SIGTERM did not end the service cleanly, or the health check passes without it")
    print(f"replayed as uid {uid if user else os.getuid()}: it installs, starts, is healthy, answers and stops")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        replay(Path(scratch), dict(argument.split("=", 1) for argument in sys.argv[1:]))
