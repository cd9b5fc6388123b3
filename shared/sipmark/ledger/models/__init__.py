"""The ledger's tables, a module to a subject. Alembic finds every module in this package."""
