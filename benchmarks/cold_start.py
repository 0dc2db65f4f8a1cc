"""`jaxpck predict` on 100 sites, beside importing JAX, optax and Equinox.

python -m benchmarks.cold_start
"""

import os
import subprocess
import sys
import tempfile

from benchmarks import harness
from jaxpck._cli.demo import DATA

FLAGS = "--coords x y --counts SID74 SID79 --exposure BIR74 BIR79 --out risk.csv"


def main():
    with tempfile.TemporaryDirectory() as folder:

        def run(*args):
            env = os.environ | {"XDG_CACHE_HOME": folder}
            subprocess.run(
                [sys.executable, *args], cwd=folder, env=env, check=True, capture_output=True
            )

        imports = harness.timed(lambda: run("-c", "import jax, optax, equinox"))[1]
        first, later, _ = harness.timed(
            lambda: run("-m", "jaxpck", "predict", DATA / "nc_sids.csv", *FLAGS.split())
        )
    print(f"{harness.hardware()}; the imports take {imports:.2f} s")
    print(
        f"first run {first:.1f} s ({first / imports:.1f} x), repeated {later:.1f} s "
        f"({later / imports:.1f} x)"
    )


if __name__ == "__main__":
    main()
