"""The files of HTK's models, which Julius takes too."""
