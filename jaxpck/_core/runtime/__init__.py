"""How work is compiled, divided and run, with the shared factorisations and iterations."""
