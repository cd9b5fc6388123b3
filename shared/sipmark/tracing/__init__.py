"""From a found file to the copies it came from. `pipeline` has the stages, in order."""
