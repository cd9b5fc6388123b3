"""What the scheduler and the workers agree on: the kinds of job, their states, and the broker."""
