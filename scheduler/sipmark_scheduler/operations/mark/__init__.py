"""From a catalogue on disk to masters in the store and jobs in the ledger."""
