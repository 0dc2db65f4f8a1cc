"""Run every benchmark, one after another, each in its own process."""

import subprocess
import sys

for name in ["speed_global", "defaults"]:
    print(f"\n## {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
