"""Quantities: numbers of a case, such as a volume, that get a calibrated interval of their own."""

#: Each is a module here that defines ``QUANTITY``, and a switch of that name among the options.
QUANTITIES: tuple[str, ...] = ()
