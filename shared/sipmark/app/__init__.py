"""One installation's ledger, keys and store, put together for marking and tracing."""
