"""What the validators of `make docker-check` do not see."""

import tomllib

import yaml
from docker_replay import CHECKOUT, instructions
from packaging.requirements import Requirement
from trio_service.settings import Settings


def compose(name):
    return yaml.safe_load((CHECKOUT / "docker" / name).read_text())["services"]["trio"]


def test_every_copied_path_exists_and_is_in_the_build_context():
    allowed = [line[1:] for line in (CHECKOUT / ".dockerignore").read_text().split() if line.startswith("!")]
    context = {path for pattern in allowed for path in CHECKOUT.glob(pattern)}
    copied = [
        name for word, rest in instructions() if word == "COPY" and "--from" not in rest for name in rest.split()[:-1]
    ]
    assert copied and {CHECKOUT / name for name in copied} <= context


def test_the_base_file_starts_anywhere_and_is_closed():
    base = compose("compose.yaml")
    assert "deploy" not in base and base["read_only"] and base["restart"] == "unless-stopped"
    assert all(port.startswith("127.0.0.1:") for port in base["ports"]) and base["tmpfs"][0].startswith("/tmp")
    assert (CHECKOUT / "docker" / base["build"]["context"] / base["build"]["dockerfile"]).is_file()
    assert {each.partition("=")[0] for each in base["environment"]} == {
        f"TRIO_{name.upper()}" for name in Settings.model_fields
    } - {
        "TRIO_DATA_DIR",
        "TRIO_HOST",
        "TRIO_PORT",
    }
    folder = base["volumes"][0].partition(":")[2]
    assert any(word == "ENV" and f"TRIO_DATA_DIR={folder} " in rest for word, rest in instructions())


def test_the_gpu_stanza():
    override = compose("compose.gpu.yaml")
    assert override["deploy"]["resources"]["reservations"]["devices"] == [
        {"driver": "nvidia", "count": 1, "capabilities": ["gpu"]}
    ]
    for version in ("12", "13"):
        pins = (
            CHECKOUT / "docker" / override["build"]["args"]["REQUIREMENTS"].replace("${CUDA:-12}", version)
        ).read_text()
        extra = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"][
            f"cuda{version}"
        ]
        assert extra[0] in pins and "nvrtc" in pins and "runtime" in pins


def test_every_dependency_is_pinned_without_a_url():
    for path in (CHECKOUT / "docker").glob("requirements*.txt"):
        pins = [Requirement(line) for line in path.read_text().splitlines() if line[0] not in "#-"]
        assert pins and all(str(pin.specifier).startswith("==") and not pin.url for pin in pins)
