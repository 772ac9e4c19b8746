from scorestab.fitting.report.plots import palette


def test_added_methods_get_colours_of_their_own():
    methods = ["reference", "tuned_filter", "spectral_96", "spectral_69", "spectral_128", "score"]
    assert len(set(palette(methods).values())) == len(methods)
    assert palette(methods)["score"] == palette(["score"])["score"]
