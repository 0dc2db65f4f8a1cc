"""`python -m jaxpck`."""

from ._cli.main import console

raise SystemExit(console())
