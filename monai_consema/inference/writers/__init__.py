"""The output formats of ``apply`` and ``SaveConformalMasksd``: a ``Writer`` for each."""
