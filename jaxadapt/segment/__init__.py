"""Long recordings to utterances: finding which words of a text were said, and when."""
