"""Finding, pairing, reading and writing cases."""
