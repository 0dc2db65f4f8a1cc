"""Compilation, chunking and devices, with the shared factorisations and iterations."""
