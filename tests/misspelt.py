"""For `make lint`: mypy must object to each marked line, or it reports the mark as unused."""

import jaxadapt as ja


def mistakes(model: ja.Model) -> None:
    ja.adapt_model(model, "data", "out", method="map", tau=3)
    ja.adapt_model(model, "data", "out", metod="map")  # type: ignore[call-arg]
    ja.adapt_model(model, "data", "out", method="mllr", structure="ful")  # type: ignore[arg-type]
    ja.decode_corpus(model, "data", chunk="2")  # type: ignore[arg-type]
    ja.Recognizer(model, language_model="words.arpa")  # type: ignore[call-arg]
