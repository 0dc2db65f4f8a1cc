"""The XLA flags for quick compilation that the installed JAX knows. An unknown flag aborts XLA.

Run as a program, since trying an option starts XLA, which then no longer reads its flags.
"""

from jaxpck._core.runtime.compiler import TUNINGS, compiler_options

if __name__ == "__main__":
    known = [name for name in TUNINGS["quick"] if name in compiler_options("quick")]
    print(*(f"--{name}={str(TUNINGS['quick'][name]).lower()}" for name in known))
