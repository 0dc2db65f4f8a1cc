"""The flags of the commands, in groups by task."""
