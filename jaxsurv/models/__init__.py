"""What the user writes, and how each kind of model turns data into a likelihood."""
