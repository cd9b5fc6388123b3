"""What every process needs: settings, logs, keys and process limits."""
