"""The main job, from a config or a Python call to a corrector and its verdict."""
