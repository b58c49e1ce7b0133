"""From utterances to padded batches of arrays: reading, features and packing."""
