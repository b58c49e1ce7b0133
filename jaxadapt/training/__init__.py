"""Training from a flat start: the rounds, and the estimates that each makes."""
