"""From a found file to the copies it came from: find the master, measure, weigh."""
