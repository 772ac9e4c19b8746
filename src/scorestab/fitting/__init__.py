"""The main job, from a config or a Python call to a corrector and its verdict.

`fit` and the training commands both read their settings (`config`) into a `Request`, and hand that
to `job`. It fills in the settings that were left open (`open_settings`, by the rules in
`choosing`), claims a folder (`run_folder`) and runs a Lightning Trainer (`trainer`) through
`training`, `evaluation` and `report`.

The other commands that need an experiment have their work here too: `inspection`, `saved_corrector`
and `classical_schemes`.
"""
