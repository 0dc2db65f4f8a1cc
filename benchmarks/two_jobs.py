"""Two copies of a job side by side, against one alone.

python -m benchmarks.two_jobs
"""

import subprocess
import sys

from benchmarks import harness
from benchmarks.first_map import plain_environment

SETUP = """
import sys, time, warnings, jax, jaxpck as pck
from benchmarks import harness
jax.config.update("jax_enable_x64", True); warnings.simplefilter("ignore")
data, key = harness.as_counts(harness.workload({sites}, 20)), jax.random.key(0)
grid, traced = pck.Grid((0, 0, 20, 20), (30, 30)), jax.jit(pck.cokrige)
run = lambda: jax.block_until_ready({job})
run(); print(flush=True); sys.stdin.readline(); start = time.perf_counter()
for _ in range({repeats}): run()
print(time.perf_counter() - start)
"""
JOBS = {
    "fit and map": (400, 10, "pck.fit(data).predict(grid)"),
    "log-Gaussian fit": (400, 2, "pck.lognormal.fit(data)"),
    "the user's own jit": (400, 40, "traced(harness.model(), data, grid)"),
    "simulation": (400, 60, "pck.simulate.gaussian(key, harness.model(), data.coords)"),
    "3,900 values": (3000, 2, "pck.condition(harness.model(), data)"),
}


def seconds(code, copies):
    jobs = []
    for _ in range(copies):
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        jobs.append(
            subprocess.Popen([sys.executable, "-c", code], env=plain_environment(), **options)
        )
        jobs[-1].stdout.readline()
    for job in jobs:
        job.stdin.close()
    return max(float(job.stdout.read()) for job in jobs)


if __name__ == "__main__":
    print(harness.hardware())
    for name, (sites, repeats, job) in JOBS.items():
        code = SETUP.format(sites=sites, repeats=repeats, job=job)
        print(f"| {name} | {seconds(code, 2) / seconds(code, 1):.1f} x |", flush=True)
