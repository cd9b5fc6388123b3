"""The worker: Celery processes that claim, run, verify and publish jobs, and their supervisor."""
