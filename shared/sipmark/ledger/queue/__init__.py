"""Work and its results: batches, jobs, leases, stream answers and webhook deliveries."""
