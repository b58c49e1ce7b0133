"""Finding, loading and saving a model, whatever its format."""

from pathlib import Path

from ..errors import InputError, import_extra
from ..language.lexicon import Lexicon
from ..model import Model
from .lexicon import as_lexicon
from .output import staged
from .sphinx.folder import read_sphinx, write_sphinx
from .store import HEADER, load, write_native


def locate_model(name: str | Path) -> Path:
    """The folder meant by `name`. `en-us` is PocketSphinx's, unless there is a folder so named."""
    if name == "en-us" and not Path(name).is_dir():
        pocketsphinx = import_extra("pocketsphinx", "pocketsphinx", "the model en-us")
        return Path(pocketsphinx.get_model_path(), "en-us", "en-us")
    if not Path(name).is_dir():
        raise InputError(f"{name}: not a model folder, and not the name en-us")
    return Path(name)


def own_lexicon(folder: Path) -> Path | None:
    """Sphinx models ship with their lexicon in the folder or, as en-us does, beside it."""
    beside = folder.resolve().parent / f"cmudict-{folder.resolve().name}.dict"
    found = [folder / "lexicon.dic", *sorted([*folder.glob("*.dic"), *folder.glob("*.dict")])]
    return next((path for path in [*found, beside] if path.is_file()), None)


def load_model(
    name: str | Path,
    lexicon: str | Path | Lexicon | None = None,
    *,
    add_words: str | Path | Lexicon | None = None,
) -> Model:
    """Load `en-us`, a Sphinx folder or one of ours.

    `lexicon` replaces the model's own, and `add_words` has pronunciations on top of the one in use.
    """
    folder = locate_model(name)
    if (folder / HEADER).exists():
        model = load(folder, Model)
        model = model.with_lexicon(as_lexicon(lexicon)) if lexicon else model
    elif (folder / "mdef").exists():
        model = read_sphinx(folder, as_lexicon(lexicon or own_lexicon(folder) or Lexicon({})))
    else:
        raise InputError(f"{folder}: not a model: it has neither {HEADER} nor a Sphinx mdef")
    return model.with_words(as_lexicon(add_words), add_words) if add_words else model


def write_like_source(model: Model, folder: Path) -> None:
    """Write a model in the format that it was read from."""
    (write_sphinx if model.origin else write_native)(model, folder)


def export_sphinx(model: Model, out: str | Path, *, force: bool = False) -> None:
    """Write a folder that PocketSphinx loads, with the words in `lexicon.dic`."""
    with staged(Path(out), force) as folder:
        write_sphinx(model, folder)
