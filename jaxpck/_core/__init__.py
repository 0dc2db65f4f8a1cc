"""The core: pure functions and immutable modules. It imports from no other layer."""
