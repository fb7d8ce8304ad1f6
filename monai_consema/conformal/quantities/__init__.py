"""Quantities: numbers of a case, such as a volume, that get a calibrated interval of their own."""

#: The choices of ``--intervals``. Each is a module here that defines ``QUANTITY``.
QUANTITIES = ("volume", "dice")
