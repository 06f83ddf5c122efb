"""Resolve the dependencies from wheels alone, for each platform on which the solver can run.

pip's --platform and --python-version choose the wheels, but pip judges environment markers by the
machine that it runs on. So the markers are judged here, for the platform in question.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ENGINES = {"astra-toolbox"}


def linux(machine: str) -> tuple[dict[str, str], list[str]]:
    tags = [f"manylinux_2_{minor}_{machine}" for minor in range(17, 29)]
    return {"sys_platform": "linux", "platform_machine": machine}, [
        *tags,
        f"manylinux2014_{machine}",
    ]


def windows(machine: str) -> tuple[dict[str, str], list[str]]:
    return {"sys_platform": "win32", "platform_machine": machine}, [f"win_{machine.lower()}"]


def macos(release: int, machine: str) -> tuple[dict[str, str], list[str]]:
    kernel = f"Darwin Kernel Version {release + 9}.0.0"
    markers = {"sys_platform": "darwin", "platform_machine": machine, "platform_version": kernel}
    return markers, [f"macosx_{release}_0_{machine}"]


# Each platform, its Python, and the optional engines that it must get.
CASES = [
    (linux("x86_64"), "3.11", ENGINES),
    (linux("x86_64"), "3.15", set()),
    (linux("aarch64"), "3.13", set()),
    (windows("AMD64"), "3.14", ENGINES),
    (windows("AMD64"), "3.15", set()),
    (windows("ARM64"), "3.14", set()),
    (macos(14, "arm64"), "3.13", set()),
    (macos(13, "arm64"), "3.13", set()),
    (macos(13, "x86_64"), "3.12", set()),
]


def resolves(markers: dict[str, str], tags: list[str], python: str, engines: set[str]) -> bool:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    environment = {**markers, "python_version": python, "python_full_version": f"{python}.0"}
    wanted = [
        each
        for each in map(Requirement, project["dependencies"])
        if each.marker is None or each.marker.evaluate(environment)
    ]
    with tempfile.TemporaryDirectory() as target:
        command = [sys.executable, "-m", "pip", "install", "-q", "--dry-run", "--only-binary=:all:"]
        command += ["--target", target, "--python-version", python]
        command += [f"--platform={tag}" for tag in tags]
        status = subprocess.call(command + [f"{each.name}{each.specifier}" for each in wanted])
    found = ENGINES & {each.name for each in wanted}
    is_right = status == 0 and found == engines
    print("ok" if is_right else "FAILED", tags[-1], python, *sorted(found), flush=True)
    return is_right


if __name__ == "__main__":
    outcomes = [resolves(*platform, python, engines) for platform, python, engines in CASES]
    sys.exit(not all(outcomes))
