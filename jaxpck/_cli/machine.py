"""The machine's description in `jaxpck check`: its software, devices, and any unused GPU."""

import os
import platform
import subprocess
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from .. import __version__

if TYPE_CHECKING:
    import jax

_PACKAGES = "jax", "jaxlib", "equinox", "numpy", "scipy"
_PLUGINS = "jax-cuda12-plugin", "jax-cuda13-plugin"
_SETTINGS = "JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES", "XLA_FLAGS"
_BUS, _NVIDIA, _DISPLAY = Path("/sys/bus/pci/devices"), "0x10de", "0x03"


def describe(devices: "list[jax.Device]") -> list[str]:
    """Lines on the software and the devices, for a bug report. They name no machine or user."""
    versions = [f"{x} {found}" for x in (*_PACKAGES, *_PLUGINS) if (found := _version(x))]
    lines = [
        f"jaxpck {__version__}, Python {platform.python_version()}, {', '.join(versions)}",
        f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores",
        *(f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ),
        *(f"Device {x.id}: {x.device_kind}" for x in devices),
    ]
    cards = _cards()
    lines += [f"Driver: {card}" for card in cards]
    if devices[0].platform != "cpu":
        return lines
    if not cards and not _on_the_bus():
        return [*lines, "No NVIDIA GPU was found, so everything runs on the CPU."]
    return [*lines, f"A GPU IS PRESENT, AND JAX DOES NOT SEE IT. {_remedy(bool(cards))}"]


def _version(package: str) -> str | None:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


def _cards() -> list[str]:
    """The GPUs that NVIDIA's driver lists, with their memory and the driver's version."""
    command = "nvidia-smi", "--query-gpu=name,memory.total,driver_version", "--format=csv,noheader"
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return done.stdout.strip().splitlines()


def _on_the_bus() -> bool:
    """Whether Linux lists an NVIDIA card on the PCI bus, as it does even without a driver."""
    with suppress(OSError):
        kinds = [((x / "vendor").read_text(), (x / "class").read_text()) for x in _BUS.iterdir()]
        return any(x.startswith(_NVIDIA) and y.startswith(_DISPLAY) for x, y in kinds)
    return False


def _remedy(has_driver: bool) -> str:
    """Advice for a machine whose GPU JAX does not see."""
    if not has_driver:
        return "nvidia-smi fails: install NVIDIA's driver, or give the container the GPU."
    if os.environ.get("JAX_PLATFORMS", "").startswith("cpu"):
        return "Unset JAX_PLATFORMS."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "Unset CUDA_VISIBLE_DEVICES."
    if not any(map(_version, _PLUGINS)):
        return "Install jaxpck's extra cuda13, or cuda for a driver older than 580."
    return "JAX's CUDA plugin did not start: look for its message above, and check the driver."
