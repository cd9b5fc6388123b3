"""The record of masters, copies and jobs. Queries take a connection from `database.Ledger`."""
