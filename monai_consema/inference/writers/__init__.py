"""The output formats of ``apply``."""
