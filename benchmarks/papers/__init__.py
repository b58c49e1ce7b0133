"""The five papers' experiments, as the papers ran them."""
