"""Who got what: keys, masters, their page index, and copies."""
