"""The `.mfaspca` accessor: signatures and docstrings. Each method imports what it calls."""
