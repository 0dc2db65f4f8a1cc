"""The study of Payares-Garcia et al., as `jaxpck study` runs it, with no earlier checkpoint.

python -m benchmarks.paper
"""

import shutil
import sys

from benchmarks import harness
from jaxpck._cli.main import main

if __name__ == "__main__":
    folder = harness.HERE / "results" / "paper"
    shutil.rmtree(folder / "checkpoints", ignore_errors=True)
    sys.exit(main(["study", "--out", str(folder)]))
