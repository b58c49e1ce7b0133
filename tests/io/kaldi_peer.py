"""Archives that Kaldi's own code, as kaldi-native-io packs it, writes and reads."""

import kaldi_native_io as kaldi


def write_archive(path, matrices, form="binary"):
    """With an `.scp` beside it. `form` is binary, text, double or a method of compression."""
    target = f"ark,{'t' if form == 'text' else 'b'},scp:{path},{path.with_suffix('.scp')}"
    method = getattr(kaldi.CompressionMethod, form, None)
    plain = kaldi.DoubleMatrixWriter if form == "double" else kaldi.FloatMatrixWriter
    with (plain if method is None else kaldi.CompressedMatrixWriter)(target) as writer:
        for name, values in matrices.items():
            values = values.astype(float) if form == "double" else values
            writer[name] = values if method is None else (values, method)


def read_matrices(path):
    with kaldi.SequentialFloatMatrixReader(f"ark:{path}") as reader:
        return {name: values.copy() for name, values in reader}


def read_integers(path):
    with kaldi.SequentialInt32VectorReader(f"ark:{path}") as reader:
        return {name: list(values) for name, values in reader}
