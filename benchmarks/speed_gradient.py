"""The gradient of a loss over a million cells, in every input, beside its forward pass.

python -m benchmarks.speed_gradient
"""

import jax

import jaxpck as pck
from benchmarks import harness


def measure(backward):
    jax.config.update("jax_enable_x64", True)
    w, targets = harness.workload(400, 20), pck.Grid((0, 0, 20, 20), (1000, 1000)).coords

    def loss(model, coords, counts, exposure, targets):
        data = pck.Counts(coords, counts, exposure, observed=w.counts == w.counts)
        prediction = pck.cokrige(model, data, targets)
        return (prediction.mean**2 + prediction.variance).mean()

    args = harness.model(), w.coords, w.counts, w.exposure, targets
    compiled = jax.jit(jax.grad(loss, range(5)) if backward else loss).lower(*args).compile()
    return harness.timed(lambda: compiled(*args), 0)[0], harness.peak_gb()


if __name__ == "__main__":
    forward, backward = (
        harness.in_fresh_process("benchmarks.speed_gradient", "measure", b) for b in (False, True)
    )
    print(f"{harness.hardware()}\nforward {forward[0]:.1f} s in {forward[1]:.2f} GB")
    print(f"gradient {backward[0]:.1f} s in {backward[1]:.2f} GB: {backward[0] / forward[0]:.1f} x")
