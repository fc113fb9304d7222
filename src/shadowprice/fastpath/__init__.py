"""Two short ways past the ledger for ordinary requests. Tests hold both to its output."""
