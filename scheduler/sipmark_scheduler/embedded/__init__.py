"""The servers and child processes that a command starts for itself."""
