"""Run every benchmark, one after another, each in its own process."""

import subprocess
import sys

for name in [
    "speed_global",
    "speed_local",
    "scale",
    "cold_start",
    "speed_study",
    "speed_gradient",
    "defaults",
    "estimators",
    "bootstrap",
    "lognormal",
    "speed_lognormal",
    "kernel",
    "bayes",
    "areal",
    "choosing",
]:
    print(f"\n## {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
