"""The files of Kaldi's models, and so of the Montreal Forced Aligner's."""
