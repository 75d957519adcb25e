"""What a model estimates in a whole population, whose true hazard is known."""
