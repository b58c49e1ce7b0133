"""Finding, loading and saving a model, whatever its format."""

from collections.abc import Mapping
from pathlib import Path

from ..adapt.fmllr import FeatureTransform
from ..adapt.transform import Transform
from ..errors import InputError, import_extra
from ..language.lexicon import Lexicon
from ..model import Model
from .bundle import read_bundle, write_zip
from .htk.folder import DEFINITIONS, read_htk, write_htk
from .htk.macros import BINARY
from .kaldi.archives import write_kaldi_transforms
from .kaldi.export import mfa_files, write_dictionary
from .kaldi.folder import ACOUSTIC, MODEL, default_dictionary, read_kaldi, write_kaldi
from .lexicon import as_lexicon
from .output import staged
from .sphinx.folder import read_sphinx, write_sphinx
from .sphinx.mllr import write_mllr_matrix
from .store import HEADER, load, write_native
from .text import parsing


def locate_model(name: str | Path) -> Path:
    """The folder or zip meant. `en-us` is PocketSphinx's, unless there is a folder so named."""
    if name == "en-us" and not Path(name).is_dir():
        pocketsphinx = import_extra("pocketsphinx", "pocketsphinx", "the model en-us")
        return Path(pocketsphinx.get_model_path(), "en-us", "en-us")
    if not (
        Path(name).is_dir()
        or (Path(name).is_file() and Path(name).suffix.lower() in (".zip", ".am"))
    ):
        raise InputError(f"{name}: not a model folder or zip, and not the name en-us")
    return Path(name)


def own_lexicon(path: Path) -> Path | None:
    """Models ship with their lexicon in the folder or, as en-us and zips do, beside it."""
    if path.is_file():
        found = [path.with_suffix(end) for end in (".dict", ".dic", ".dict.gz")]
    else:
        found = [path / "lexicon.dic", *sorted([*path.glob("*.dic"), *path.glob("*.dict")])]
        found += [
            path / "lexicon.txt",
            path.resolve().parent / f"cmudict-{path.resolve().name}.dict",
        ]
    return next(filter(Path.is_file, found), None)


def _read(path: Path, lexicon: str | Path | Lexicon | None) -> Model:
    def words() -> Lexicon:
        return as_lexicon(lexicon or own_lexicon(path) or Lexicon({}))

    if (path / HEADER).exists():
        model = load(path, Model)
        return model.with_lexicon(as_lexicon(lexicon)) if lexicon else model
    if (path / ACOUSTIC / MODEL).exists():
        return _read(path / ACOUSTIC, lexicon or default_dictionary(path))
    if (path / "mdef").exists():
        with parsing(path):
            return read_sphinx(path, words())
    if path.is_file() or any((path / name).exists() for name in (MODEL, *DEFINITIONS)):
        bundle = read_bundle(path)
        if MODEL in bundle.files:
            return read_kaldi(bundle, words())
        if bundle.find(*DEFINITIONS):
            model = read_htk(bundle, own_lexicon(path))
            return model.with_lexicon(as_lexicon(lexicon)) if lexicon else model
        if any(Path(name).name in ("mdef", HEADER) for name in bundle.files):
            raise InputError(f"{path}: unzip it, and give the model's folder")
    elif len(zips := list(path.glob("*.zip"))) == 1:
        return _read(zips[0], lexicon)
    elif binary := next(path.glob("*binhmm*"), None):
        raise InputError(f"{binary}: {BINARY}")
    raise InputError(
        f"{path}: not a model: it has neither {HEADER} nor a Sphinx mdef, "
        f"a Kaldi {MODEL} or an HTK hmmdefs"
    )


def load_model(
    name: str | Path,
    lexicon: str | Path | Lexicon | None = None,
    *,
    add_words: str | Path | Lexicon | None = None,
) -> Model:
    """Load `en-us`, a folder of Sphinx's or ours, or a folder or zip of Kaldi's, MFA's or HTK's.

    `lexicon` replaces the model's own, and `add_words` has pronunciations on top of the one in use.

    Example:
        ```python
        english = load_model("en-us")
        print(english.mixtures.means.shape)
        ```
    """
    model = _read(locate_model(name), lexicon)
    return model.with_words(as_lexicon(add_words), add_words) if add_words else model


def suits_pocketsphinx(model: Model) -> bool:
    return model.origin is not None and model.origin.toolkit == "Sphinx"


def write_like_source(
    model: Model,
    folder: Path,
    transform: Transform | None = None,
    fmllr: Mapping[str, FeatureTransform] | None = None,
) -> None:
    """Write a model in the format that it was read from, with those transforms that go with that.

    Args:
        model: The model.
        folder: It is made. An MFA model also gets a zip beside it.
        transform: If it alone made the model's mixtures of those that were read.
        fmllr: By speaker, for the model's normalised mixtures.
    """
    origin = model.origin
    if origin is None:
        write_native(model, folder)
    elif origin.toolkit == "HTK":
        write_htk(model, origin, folder)
    elif origin.toolkit == "Sphinx":
        write_sphinx(model, folder)
        if transform is not None and transform.classes is None:
            # Scripts apply any file named `mllr_matrix`, and these means have moved already.
            write_mllr_matrix(model.mixtures, transform, folder / "mllr_matrix.applied")
    else:
        write_kaldi(model, origin, folder)
        if fmllr:
            named = {"_".join(name.split()): affine for name, affine in fmllr.items()}
            write_kaldi_transforms(named, folder / "trans.ark", force=True)


def export_model(model: Model, out: str | Path, *, force: bool = False) -> None:
    """Write a folder in the format that the model was read from, as `adapt` does for a speaker.

    Example:
        ```python
        export_model(model.with_mixtures(map_estimate(mixtures, statistics)), "my-model")
        ```
    """
    with staged(Path(out), force) as folder:
        write_like_source(model, folder)
        packed = folder.with_suffix(".zip")
        if packed.exists():
            with staged(Path(f"{Path(out)}.zip"), force) as beside:
                write_zip(read_bundle(packed).files, beside, Path(out).name)


def export_sphinx(model: Model, out: str | Path, *, force: bool = False) -> None:
    """Write a folder that PocketSphinx loads, with the words in `lexicon.dic`."""
    with staged(Path(out), force) as folder:
        write_sphinx(model, folder)


def export_mfa(model: Model, out: str | Path, *, force: bool = False) -> None:
    """Write a model from `train_model(features="mfa")` as MFA's zip, and its words beside it.

    They go in a file of the same name that ends in `.dict`.
    """
    out = Path(out)
    if out.suffix != ".zip":
        raise InputError(f"{out}: the name of an MFA model must end in .zip")
    model.frontend.require_audio("export to MFA")
    files = mfa_files(model)
    beside = staged(out.with_suffix(".dict"), force, file=True)
    with staged(out, force, file=True) as packed, beside as words:
        write_zip(files, packed, out.stem)
        write_dictionary(model, words)
