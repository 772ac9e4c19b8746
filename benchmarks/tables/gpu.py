"""The table of docs/guides/gpu.md."""

from recorder import figure

from tables.markdown import NOT_MEASURED, number, table

_ROWS = {
    "launches in a fine-tuning step": "step/{}/launches",
    "of those, the optimiser's": "step/{}/soap_launches",
    "waits in that step": "step/{}/waits",
    "uploads in that step, beside its batch": "step/{}/uploads",
    "launches for one `dt` of reference data": "reference_launches/{}",
    "SOAP's time over Adam's, on a CPU": "step/{}/soap_over_adam_on_a_cpu",
}


def gpu_costs() -> str:
    configs, solved = figure("gpu", "step"), figure("gpu", "reference_launches")

    def cell(keys: str, config: str) -> str:
        if keys.startswith("reference") and config not in solved:
            return NOT_MEASURED
        return number(figure("gpu", keys.format(config)))

    rows = [[title, *(cell(keys, config) for config in configs)] for title, keys in _ROWS.items()]
    return table(["cost", *(f"`{config}`" for config in configs)], rows)


BLOCKS = [gpu_costs]
