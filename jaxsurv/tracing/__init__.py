"""From a user's function to the table of log α, ψ and Dψ."""
