from scorestab.fitting.report.plots import palette


def test_added_rows_get_colours_of_their_own():
    rows = ["reference", "tuned_filter", "spectral_96", "spectral_69", "spectral_128", "score"]
    assert len(set(palette(rows).values())) == len(rows)
    assert palette(rows)["score"] == palette(["score"])["score"]
