"""The Celery worker: claims, runs, verifies and publishes jobs."""
