"""The files of an earlier model that would change a new one, if they were left beside it."""

import json
from pathlib import Path

HEADER, ARRAYS = "jaxadapt.json", "arrays.safetensors"  # of our own format
SPHINX_FILES = (
    *("mdef", "means", "variances", "transition_matrices", "feat.params", "noisedict", "sendump"),
    *("mixture_weights", "feature_transform", "feat_params.json"),
)
_SPHINX = *SPHINX_FILES, "mllr_matrix.applied"
_OTHERS = (
    *("final.mdl", "final.alimdl", "final.mat", "lda.mat", "meta.json", "meta.yaml", "phones.txt"),
    *("cmvn_opts", "splice_opts", "delta_opts", "trans.ark", "hmmdefs", "macros", "tiedlist"),
    *("lexicon.dic", "lexicon.dict"),
)
MODEL_FILES = frozenset({HEADER, ARRAYS, *_SPHINX, *_OTHERS})


def _is_native_model(folder: Path) -> bool:
    """Statistics and transforms have files of the same names."""
    try:
        return json.loads((folder / HEADER).read_bytes())["kind"] == "model"
    except (OSError, ValueError, KeyError, TypeError):
        return False


def stale_files(new: Path, place: Path) -> list[Path]:
    """The files in the folder `place` that must go when the folder `new` is written over it."""
    names = {path.name for path in new.iterdir()}
    if not (names & {"mdef", "final.mdl", "hmmdefs"} or _is_native_model(new)):
        return []
    former = list(_SPHINX)
    if any((place / name).exists() for name in ("final.mdl", "hmmdefs")):
        former += _OTHERS
    if _is_native_model(place):
        former += HEADER, ARRAYS
    return [place / name for name in former if name not in names and (place / name).is_file()]
