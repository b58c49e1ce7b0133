"""The `Model` class."""


def test_a_models_repr_is_a_line(tone_model):
    assert repr(tone_model) == (
        "<Model: mfcc at 16000 Hz, 39 dimensions, 5 phones, 15 states, 15 x 8 Gaussians, 5 words>"
    )
