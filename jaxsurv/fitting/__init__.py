"""`fit` and `local_fit`, and what they return."""
